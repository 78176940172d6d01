// Starting the run's job again, for a box that is drawn or typed, or for a region file.

import {ask, byId, make, rounded, turns} from "./page.js";

const LOOK = {color: "#00d0ff", weight: 2, fillOpacity: 0.1, interactive: false};
const UNITS = ["bytes", "kB", "MB", "GB", "TB"];

function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), UNITS.length - 1);
  return `${rounded(bytes / 1000 ** power, 2)} ${UNITS[power]}`;
}

const counted = (count, one, many) => `${count} ${count === 1 ? one : many}`;

function sizeText({width, height, passes, images, image_bytes: held, download_bytes: fetched}) {
  const download = fetched ? `The download is at most about ${size(fetched)}.` : "There is nothing to download.";
  return `${width} × ${height} pixels from ${counted(passes, "pass", "passes")}: ` +
    `${counted(images, "image", "images")}, ${size(held)} before compression. ${download}`;
}

export class NewRegion {
  constructor(map, output) {
    Object.assign(this, {map, output, turn: turns(), shapes: L.layerGroup().addTo(map), isDrawing: false});
    byId("new-region").hidden = false;
    byId("draw").onclick = () => this.setDrawing(!this.isDrawing);
    byId("box").onchange = () => this.takeBox();
    byId("file").onchange = ({target}) => this.takeFile(target.files[0]);
    byId("start").onclick = () => this.start();
    document.ondragover = event => event.preventDefault();
    document.ondrop = event => {
      event.preventDefault();
      this.takeFile(event.dataTransfer.files[0]);
    };
    map.getContainer().addEventListener("pointerdown", event => this.isDrawing && this.drag(event));
  }

  setDrawing(isDrawing) {
    this.isDrawing = isDrawing;
    this.map.dragging[isDrawing ? "disable" : "enable"]();
    this.map.getContainer().classList.toggle("drawing", isDrawing);
    byId("draw").textContent = isDrawing ? "Drag on the map, or click here to cancel" : "Draw a box";
  }

  show(shape) {
    this.shapes.clearLayers();
    if (shape) this.shapes.addLayer(shape);
  }

  drag(down) {
    if (down.target.closest(".leaflet-control")) return;
    const corner = this.map.mouseEventToLatLng(down), dragging = new AbortController();
    const boxTo = event => L.latLngBounds(corner, this.map.mouseEventToLatLng(event));
    addEventListener("pointermove", event => this.show(L.rectangle(boxTo(event), LOOK)), {signal: dragging.signal});
    addEventListener("pointerup", event => {
      dragging.abort();
      // Later, or the click that ends the drag would open the inspector.
      setTimeout(() => this.setDrawing(false));
      const corners = [boxTo(event).getSouthWest().wrap(), boxTo(event).getNorthEast().wrap()];
      byId("box").value = corners.flatMap(each => [each.lng, each.lat]).map(each => each.toFixed(5)).join(" ");
      this.takeBox();
    }, {signal: dragging.signal});
  }

  takeBox() {
    byId("file").value = "";
    this.choose(async () => ({bbox: byId("box").value}));
  }

  takeFile(file) {
    if (!file) return;
    byId("box").value = "";
    this.choose(async () => ({region: await ask("region", {name: file.name}, file)}));
  }

  showRegion({bbox, region}) {
    const [west, south, east, north] = bbox?.split(/[\s,;]+/).map(Number) ?? [];
    const isBox = [west, south, east, north].every(Number.isFinite);
    const shape = region ? L.geoJSON(region, LOOK) : isBox && L.rectangle([[south, west], [north, east + 360 * (east < west)]], LOOK);
    this.show(shape);
    if (shape && !this.map.getBounds().contains(shape.getBounds())) this.map.fitBounds(shape.getBounds());
  }

  async choose(read) {
    const isLast = this.turn(), status = byId("estimate");
    byId("start").disabled = true;
    byId("started").replaceChildren();
    status.textContent = "Searching for scenes";
    try {
      const chosen = await read();
      if (isLast()) this.showRegion(chosen);
      const found = await ask("estimate", {v: this.output.version}, JSON.stringify(chosen));
      if (!isLast()) return;
      status.replaceChildren(sizeText(found), ...found.warnings.map(text => make("p", {class: "warning"}, text)));
      this.chosen = {...chosen, key: crypto.getRandomValues(new Uint32Array(4)).join("-")};
      byId("start").disabled = false;
    } catch (error) {
      if (isLast()) status.replaceChildren(make("p", {class: "warning"}, error.message));
    }
  }

  async start() {
    byId("start").disabled = true;
    try {
      const {id} = await ask("start", {v: this.output.version}, JSON.stringify(this.chosen));
      byId("started").replaceChildren("It has started. ", make("a", {href: `../../#${id}`}, "Follow it in the list of runs"));
    } catch (error) {
      byId("started").replaceChildren(make("p", {class: "warning"}, error.message));
      byId("start").disabled = false;
    }
  }
}
