"""The viewer's pages. Leaflet is served from the package that we depend on."""
