// The map page: Leaflet, the two sides and the line between them.

import {Inspector} from "./inspector.js";
import {NewRegion} from "./new_region.js";
import {ask, byId, fileAddress, make, showFault} from "./page.js";
import {Side} from "./side.js";

const EQUATOR_METRES = 40075017, MOST_ZOOM = 24;
// Zooming stops when a pixel of the image is about this wide on the screen.
const WIDEST_PIXEL = 96;

const output = await ask("output").catch(error => {
  byId("title").textContent = "No map";
  showFault(error);
  throw error;
});

function makeMap() {
  const [west, south, east, north] = output.bounds, isMercator = output.map_crs === "EPSG:3857";
  const round = EQUATOR_METRES * (isMercator ? Math.cos((south + north) * Math.PI / 360) : 0.5);
  const closest = Math.log2(round / 256 * WIDEST_PIXEL / (output.grid.metres ?? 10));
  const map = L.map("map", {
    crs: isMercator ? L.CRS.EPSG3857 : L.CRS.EPSG4326,
    maxZoom: Math.min(Math.round(closest), MOST_ZOOM),
    fadeAnimation: false,
  });
  map.fitBounds([[south, west], [north, east]]);
  L.control.scale({imperial: false, maxWidth: 160}).addTo(map);
  // Leaflet takes credits as HTML.
  const credit = text => make("span", {}, text).outerHTML;
  map.attributionControl.addAttribution(credit(output.credit));
  if (output.base_map && isMercator) {
    const options = {attribution: credit(output.base_map.credit), maxNativeZoom: 19, maxZoom: MOST_ZOOM};
    const base = L.tileLayer(output.base_map.url, options).addTo(map);
    byId("base").parentNode.hidden = false;
    byId("base").onchange = event => event.target.checked ? base.addTo(map) : base.remove();
  }
  map.on("mousemove click", ({latlng}) => {
    const {lat, lng} = latlng.wrap();
    const [down, across] = [lat, lng].map(each => Math.abs(each).toFixed(5));
    byId("coordinates").value = `${down}° ${lat < 0 ? "S" : "N"}, ${across}° ${lng < 0 ? "W" : "E"}`;
  });
  return map;
}

function describe() {
  const {grid} = output;
  document.title = byId("title").textContent = output.title;
  byId("about").textContent = `${grid.width} × ${grid.height} pixels, ${grid.name}`;
  byId("later").hidden = !output.is_later_result;
  byId("all-runs").hidden = !output.can_start;
  byId("advice").hidden = !output.verdict;
  Object.assign(byId("verdict"), {textContent: output.verdict, className: output.verdict});
  byId("advice").append(...output.advice.map(line => make("p", {}, line)));
}

function listFiles(product) {
  const names = {...output.report && {report: output.report}, ...output.products[product].files};
  byId("files").replaceChildren(
    ...Object.entries(names).map(([kind, name]) => make("a", {href: fileAddress(name), title: name}, kind)),
  );
}

function setUpSwipe(map, left, right) {
  const divider = byId("divider");
  let share = 0.5;

  function clip() {
    // A pane has no size of its own, so its visible part is given in the map's own pixels.
    const {x: west, y: top} = map.containerPointToLayerPoint([0, 0]), size = map.getSize();
    const part = (from, to) => `rect(${top}px, ${west + to}px, ${top + size.y}px, ${west + from}px)`;
    left.pane.style.clip = divider.hidden ? "" : part(0, share * size.x);
    right.pane.style.clip = part(share * size.x, size.x);
    divider.style.left = `${100 * share}%`;
    divider.setAttribute("aria-valuenow", Math.round(100 * share));
  }

  function moveTo(wanted) {
    share = Math.min(Math.max(wanted, 0.02), 0.98);
    clip();
  }

  divider.onpointerdown = event => divider.setPointerCapture(event.pointerId);
  divider.onpointermove = event => {
    if (divider.hasPointerCapture(event.pointerId)) moveTo(map.mouseEventToContainerPoint(event).x / map.getSize().x);
  };
  divider.onkeydown = event => moveTo(share + ({ArrowLeft: -0.05, ArrowRight: 0.05}[event.key] ?? 0));
  map.on("move resize zoomend", clip);
  byId("swipe").onchange = ({target}) => {
    divider.hidden = byId("right").hidden = !target.checked;
    left.fields.firstElementChild.textContent = target.checked ? "Left of the line" : "Layer";
    clip();
    right.update();
  };
}

describe();
const map = makeMap(), inspector = new Inspector(map, output);
const left = new Side(map, output, "left", product => {
  listFiles(product);
  inspector.follow(product);
});
const right = new Side(map, output, "right");
if (output.bands.length) right.field("layer").value = "pass";
setUpSwipe(map, left, right);
const newRegion = output.can_start && new NewRegion(map, output);
map.on("click", ({latlng}) => newRegion?.isDrawing || inspector.open(latlng));
left.update();
window.viewer = {map};
