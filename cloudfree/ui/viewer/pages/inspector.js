// The pixel that was clicked: what the files hold there, and its observations.

import {drawChart} from "./chart.js";
import {ask, byId, make, rounded, row, swatch, turns} from "./page.js";

// Six digits show all that an int16 or a float32 file holds.
const shown = value => value === null || value === undefined ? "no value" : rounded(value, 6);

export class Inspector {
  constructor(map, output) {
    Object.assign(this, {map, output, valuesTurn: turns(), chartTurn: turns(), product: 0});
    this.outline = L.polygon([], {color: "#ffd400", weight: 3, fill: false, interactive: false}).addTo(map);
    byId("charted").onchange = byId("close-up").onchange = () => this.showObservations();
    byId("close").onclick = () => this.open(null);
  }

  open(place) {
    this.place = place;
    byId("inspector").hidden = !place;
    this.outline.setLatLngs([]);
    this.map.invalidateSize({pan: false});
    if (!place) return;
    this.map.panInside(place, {padding: [20, 20]});
    this.readValues();
    this.readObservations();
  }

  // Keeps to the product that the map shows.
  follow(product) {
    const {products} = this.output, last = this.product;
    this.product = product;
    if (!this.place || product === last) return;
    this.readValues();
    if (products[product].rule !== products[last].rule) this.readObservations();
  }

  ask(path) {
    return ask(path, {v: this.output.version, lon: this.place.lng, lat: this.place.lat, product: this.product});
  }

  async readValues() {
    const isLast = this.valuesTurn(), {rule, period} = this.output.products[this.product];
    for (const id of ["pixel", "place", "values"]) byId(id).replaceChildren();
    const pixel = await this.ask("pixel").catch(error => error);
    if (!isLast() || !this.place) return;
    if (pixel instanceof Error) return byId("place").append(pixel.message);
    this.outline.setLatLngs(pixel.corners);
    byId("pixel").textContent = `Row ${pixel.row}, column ${pixel.col}`;
    byId("place").textContent = `x ${rounded(pixel.x, 9)}, y ${rounded(pixel.y, 9)}. The ${rule} of ${period}:`;
    byId("values").append(
      ...Object.entries(pixel.values).map(([band, value]) => row(band, shown(value))),
      ...Object.entries(pixel.layers).map(([title, text]) => row(title, text)),
    );
  }

  async readObservations() {
    const isLast = this.chartTurn(), status = byId("inspecting"), select = byId("charted");
    this.found = null;
    for (const id of ["chart", "fates", "observations"]) byId(id).replaceChildren();
    Object.assign(status, {textContent: "Reading the passes", className: ""});
    const found = await this.ask("observations").catch(error => error);
    if (!isLast()) return;
    Object.assign(status, {textContent: found.message ?? found.warning ?? "", className: "warning"});
    if (found instanceof Error) return;
    if (!select.options.length) select.append(...found.bands.map(band => make("option", {}, band)));
    this.found = found;
    this.showObservations();
  }

  showObservations() {
    if (!this.found) return;
    const band = byId("charted").value, {observations, composites} = this.found;
    drawChart(byId("chart"), observations, composites, band, byId("close-up").checked);
    const drawn = observations.filter(each => each.values);
    const count = fate => drawn.filter(each => each.fate === fate).length;
    const fates = [...new Map(drawn.map(each => [each.fate, each.colour]))];
    byId("fates").replaceChildren(
      ...fates.map(([fate, colour]) => make("span", {}, swatch(colour), `${count(fate)} ${fate}`)),
      ...composites.length ? [make("span", {}, swatch("#d95f02"), `the ${this.output.products[this.product].rule}`)] : [],
    );
    byId("observations").replaceChildren(...observations.map(each => {
      const fate = each.fate + (each.period ? "" : ", outside the periods");
      const line = row(each.time.slice(0, 10), each.values ? shown(each.values[band]) : "", fate);
      line.className = each.is_kept ? "kept" : "masked";
      return line;
    }));
  }
}
