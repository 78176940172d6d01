// One side of the map: its controls, its tiles and its legend.

import {ask, byId, make, rounded, showFault, swatch, turns} from "./page.js";

const OWN_COLOURS = "Three of your choice";
const COLOUR_SETS = {"True colour": "red,green,blue", "False colour": "nir,red,green", "Short-wave infrared": "swir22,nir,red"};
const CHANNELS = ["red", "green", "blue"];

const fill = (select, entries) => select.replaceChildren(...entries.map(([value, text]) => make("option", {value}, text)));
const ends = values => [...new Set(values.map(each => rounded(each)))].join("/");

function legendParts({keys, stretch}) {
  if (keys) return keys.map(([, colour, label]) => make("span", {}, swatch(colour), label));
  if (!stretch.ramp.length) {
    const colours = ["#d62728", "#2ca02c", "#1f77b4"];
    const text = at => `${stretch.bands[at]} ${rounded(stretch.lows[at])} to ${rounded(stretch.highs[at])}`;
    return colours.map((colour, at) => make("span", {}, swatch(colour), text(at)));
  }
  const bar = make("div", {class: "bar"}), labels = [ends(stretch.lows), stretch.bands[0], ends(stretch.highs)];
  bar.style.background = `linear-gradient(to right, ${stretch.ramp})`;
  return [bar, make("div", {class: "ends"}, ...labels.map(text => make("span", {}, text)))];
}

export class Side {
  constructor(map, output, name, onProduct = () => {}) {
    Object.assign(this, {map, output, name, onProduct, fields: byId(name), turn: turns(), layers: []});
    this.pane = map.createPane(name);
    this.pane.style.zIndex = 300;
    this.fields.append(byId("side").content.cloneNode(true));
    this.fillChoices();
    this.fields.oninput = ({target}) => target.type === "number" || this.changed(target.name);
    this.fields.onchange = ({target}) => target.type === "number" && this.changed(target.name);
  }

  field(name) {
    return this.fields.elements[name];
  }

  fillChoices() {
    const {products, layers, bands, indices, usual_bands: usual} = this.output;
    const kinds = Object.entries(layers).filter(([kind]) => products.some(each => kind in each.files));
    fill(this.field("layer"), [...kinds, ...bands.length ? [["pass", "One pass, unmasked"]] : []]);
    const sets = Object.entries(COLOUR_SETS).filter(([, set]) => set.split(",").every(each => bands.includes(each)));
    const choices = new Map([
      [usual.join(), usual.join(", ")],
      ...sets.map(([title, set]) => [set, `${title}: ${set.replaceAll(",", ", ")}`]),
      ...bands.map(band => [band, band]),
      ...indices.map(index => [index, `${index}, from these bands`]),
      ...bands.length > 1 ? [["", OWN_COLOURS]] : [],
    ]);
    fill(this.field("bands"), [...choices]);
    CHANNELS.forEach((channel, at) => {
      fill(this.field(channel), bands.map(band => [band, band]));
      this.field(channel).selectedIndex = at % bands.length;
    });
  }

  changed(name) {
    if (name === "bands") this.field("low").value = this.field("high").value = "";
    this.update();
  }

  // Shows the controls that the layer has, and returns the number of the product that they choose.
  chooseProduct(layer) {
    const {products} = this.output, rule = this.field("rule"), period = this.field("period"), last = rule.value;
    // A pass takes its stretch from a rule, and that of a standard deviation would not suit it.
    const suits = each => layer === "pass" ? each.rule !== "std" : layer in each.files;
    const rules = [...new Set((products.some(suits) ? products.filter(suits) : products).map(each => each.rule))];
    fill(rule, rules.map(name => [name, name]));
    rule.value = rules.includes(last) ? last : rules[0];
    const numbers = [...products.keys()].filter(number => products[number].rule === rule.value);
    period.max = numbers.length - 1;
    const {period: label, verdict} = products[numbers[period.value]];
    this.field("period-name").value = numbers.length > 1 && verdict ? `${label} (${verdict})` : label;
    period.hidden = numbers.length < 2;
    period.parentNode.hidden = layer === "pass";
    rule.parentNode.hidden = rules.length < 2 || layer === "pass";
    this.field("pass").parentNode.hidden = layer !== "pass";
    this.fields.querySelector(".stretched").hidden = !["image", "pass"].includes(layer);
    this.fields.querySelector(".colours").hidden = this.field("bands").value !== "";
    return numbers[period.value];
  }

  async choosePass() {
    const slider = this.field("pass");
    if (!this.passes) {
      this.field("pass-name").value = "Finding the passes";
      const {passes, cloudy} = await ask("passes", {v: this.output.version});
      this.passes = passes;
      Object.assign(slider, {max: passes.length - 1, value: passes.findIndex(each => each.number === cloudy)});
    }
    this.field("pass-name").value = `The pass of ${this.passes[slider.value].time.replace(" 00:00", "")}`;
    return this.passes[slider.value].number;
  }

  async view() {
    const layer = this.field("layer").value, product = this.chooseProduct(layer);
    const view = {v: this.output.version, layer, product};
    this.onProduct(product);
    if (layer === "pass") view.number = await this.choosePass();
    if (!["image", "pass"].includes(layer)) return view;
    view.bands = this.field("bands").value || CHANNELS.map(each => this.field(each).value).join();
    for (const end of ["low", "high"]) if (this.field(end).value) view[end] = this.field(end).value;
    return view;
  }

  async update() {
    const isLast = this.turn();
    showFault(null, this.name);
    if (this.fields.hidden) return this.keepOnly(null);
    try {
      const view = await this.view(), legend = await ask("legend", view);
      if (!isLast()) return;
      this.fields.querySelector(".legend").replaceChildren(...legendParts(legend));
      if (legend.stretch) {
        this.field("low").placeholder = ends(legend.stretch.lows);
        this.field("high").placeholder = ends(legend.stretch.highs);
      }
      this.draw(view);
    } catch (error) {
      if (!isLast()) return;
      this.keepOnly(null);
      this.fields.querySelector(".legend").replaceChildren();
      showFault(error, this.name);
    }
  }

  keepOnly(layer) {
    this.layers.filter(each => each !== layer).forEach(each => each.remove());
    this.layers = layer ? [layer] : [];
  }

  // The last layer stays until the new one is whole, so that the slider does not flicker.
  draw(view) {
    const address = `tiles/{z}/{x}/{y}.png?${new URLSearchParams(view)}`;
    const [west, south, east, north] = this.output.bounds;
    const layer = L.tileLayer(address, {pane: this.name, maxZoom: this.map.getMaxZoom(), bounds: [[south, west], [north, east]]});
    this.keepOnly(this.layers.find(each => !each.isLoading()));
    this.layers.push(layer);
    layer.on("load", () => this.layers.at(-1) === layer && this.keepOnly(layer));
    // A tile that failed looks like a gap, so the reason is asked for and shown.
    layer.once("tileerror", ({tile}) => {
      const own = new URL(tile.src);
      if (own.protocol !== "data:") ask(own.pathname, view).then(() => layer.redraw(), error => showFault(error, this.name));
    });
    layer.addTo(this.map);
  }
}
