// Selecting and labelling clusters. The page shows only labels that the server has saved.

import { Picture, pixel } from "./picture.js";

const CONFLICT = pixel(255, 0, 0);
// The slider's end, in standard deviations a band. It is squared for a finer start.
const FARTHEST = 2;

const $ = id => document.getElementById(id);
const isConflict = bits => (bits & (bits - 1)) !== 0;

function report(text, failed = false) {
  $("status").textContent = text;
  $("status").classList.toggle("failed", failed);
}

async function ask(path, options) {
  const reply = await fetch(path, options).catch(() => {
    throw new Error("The server does not answer. Start cloudfree label again; earlier changes are safe.");
  });
  if (!reply.ok) throw new Error((await reply.json()).error);
  return reply;
}

const [scene, saved, index] = await Promise.all([
  ask("scene").then(reply => reply.json()),
  ask("labels").then(reply => reply.json()),
  ask("index").then(reply => reply.arrayBuffer()),
]).catch(error => {
  report(error.message, true);
  throw error;
});
const clusters = scene.sizes.map((_, cluster) => cluster);
const pixelsIn = some => some.reduce((sum, cluster) => sum + scene.sizes[cluster], 0);
const percent = some => `${(100 * pixelsIn(some) / pixelsIn(clusters)).toFixed(1)}%`;
const picture = new Picture($("stage"), $("picture"), scene.width, scene.height, new Uint16Array(index), pick);
let state = saved, seed = null, selection = [], saving = Promise.resolve(), unsaved = 0;

function pick(cluster) {
  seed = cluster;
  $("shown").checked = true;
  grow();
}

function grow() {
  if (seed === null) return select([]);
  const from = scene.vectors[seed], reach = FARTHEST * ($("grow").value / 100) ** 2;
  const isNear = cluster =>
    scene.vectors[cluster].reduce((sum, value, band) => sum + (value - from[band]) ** 2, 0)
      <= reach ** 2 * from.length;
  select(clusters.filter(cluster =>
    cluster === seed || (isNear(cluster) && !($("spare").checked && state.labels[cluster]))));
}

function select(some) {
  selection = some;
  const names = scene.classes
    .filter(({ code }) => some.some(cluster => state.labels[cluster] >> code & 1))
    .map(({ name }) => name);
  $("selection").textContent = some.length
    ? `${some.length} selected, ${percent(some)} of the pixels${names.length ? ` (has ${names.join(", ")})` : ""}`
    : "Click the picture to select a cluster.";
  show();
}

function show() {
  picture.colours.fill(0);
  picture.selected.fill(0);
  for (const { code, colour, button } of scene.classes) {
    const own = clusters.filter(cluster => state.labels[cluster] === 1 << code);
    const shown = pixel(...colour.match(/\w\w/g).map(pair => parseInt(pair, 16)));
    if ($("shown").checked) own.forEach(cluster => { picture.colours[cluster] = shown; });
    button.lastChild.textContent = percent(own);
  }
  const clashing = clusters.filter(cluster => isConflict(state.labels[cluster]));
  const done = clusters.filter(cluster => state.labels[cluster] && !isConflict(state.labels[cluster]));
  if ($("shown").checked) {
    clashing.forEach(cluster => { picture.colours[cluster] = CONFLICT; });
    selection.forEach(cluster => { picture.selected[cluster] = 1; });
  }
  // Snow is red in the method's picture, and would hide a conflict.
  picture.dimmed = $("shown").checked && clashing.length > 0;
  $("progress").value = pixelsIn(done) / pixelsIn(clusters);
  $("share").textContent = `${percent(done)} labelled, in ${done.length} of ${clusters.length} clusters`;
  $("clash").textContent = clashing.length ? `${clashing.length} in conflict (red), left out until relabelled` : "";
  $("undo").disabled = !state.changes;
  $("conflicts").disabled = !clashing.length;
  picture.redraw();
}

/** Changes queue up, so that they are saved in the order in which they were made. */
function save(path, change = {}) {
  unsaved++;
  report("Saving");
  saving = saving.then(async () => {
    try {
      const options = { method: "POST", headers: { "X-Scene": scene.id }, body: JSON.stringify(change) };
      state = await (await ask(path, options)).json();
      if (unsaved === 1 && !$("status").classList.contains("failed")) report("Saved");
      select(selection);
    } catch (error) {
      report(`Not saved. ${error.message}`, true);
    }
    unsaved--;
  });
}

function label(action, code = 0) {
  if (!selection.length) return;
  save("change", { action, code, clusters: selection });
  pick(null);
}

const bands = new Map();
const menus = [...document.querySelectorAll(".band")];

async function showBands() {
  const chosen = menus.map(menu => menu.selectedIndex);
  try {
    for (const band of chosen.filter(band => !bands.has(band))) {
      bands.set(band, new Uint8Array(await (await ask(`band/${band}`)).arrayBuffer()));
    }
  } catch (error) {
    return report(error.message, true);
  }
  if (menus.every((menu, at) => menu.selectedIndex === chosen[at])) {
    picture.setBands(chosen.map(band => bands.get(band)));
  }
}

const element = (tag, properties) => Object.assign(document.createElement(tag), properties);
const actionFor = event => event.shiftKey || $("replace").checked ? "replace" : "add";

scene.classes.forEach((each, at) => {
  const swatch = element("span", { className: "swatch" });
  swatch.style.background = each.colour;
  each.button = element("button", { onclick: event => label(actionFor(event), each.code) });
  each.button.append(element("kbd", { textContent: at + 1 }), swatch, each.name, element("span", { className: "part" }));
  $("classes").append(each.button);
});
menus.forEach((menu, at) => {
  menu.append(...scene.bands.map(name => new Option(name)));
  menu.value = scene.picture[at];
  menu.onchange = () => { menu.blur(); showBands(); };
});
$("grow").oninput = $("spare").onchange = () => { if (seed !== null) grow(); };
$("shown").onchange = show;
$("clear").onclick = () => label("clear");
$("undo").onclick = () => save("undo");
$("closer").onclick = () => picture.zoom(1.5);
$("farther").onclick = () => picture.zoom(1 / 1.5);
$("fit").onclick = () => picture.fit();
$("largest").onclick = () => saving.then(() => {
  const left = clusters.filter(cluster => !state.labels[cluster]);
  pick(left.sort((one, other) => scene.sizes[other] - scene.sizes[one])[0] ?? null);
});
$("conflicts").onclick = () => {
  pick(null);
  select(clusters.filter(cluster => isConflict(state.labels[cluster])));
};

const BUTTONS = { n: "largest", c: "conflicts", z: "undo", v: "shown", f: "fit", "+": "closer", "=": "closer", "-": "farther", delete: "clear" };

document.onkeydown = event => {
  // By the key's place, since Shift and other layouts change what a digit key types.
  const key = event.key.toLowerCase(), digit = event.code.match(/^(?:Digit|Numpad)(\d)$/)?.[1];
  if (key === "[" || key === "]") {
    $("grow").valueAsNumber += key === "]" ? 2 : -2;
    $("grow").oninput();
  } else if (event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z")) return;
  else if (digit === "0") label("clear");
  else if (scene.classes[digit - 1]) label(actionFor(event), scene.classes[digit - 1].code);
  else if (key === "escape") pick(null);
  else if (Object.hasOwn(BUTTONS, key)) $(BUTTONS[key]).click();
  else return;
  event.preventDefault();
};
window.onbeforeunload = event => { if (unsaved) event.preventDefault(); };

document.title = $("title").textContent = scene.title;
$("file").textContent = `Saved as ${scene.file}`;
select([]);
await showBands();
report("Saved");
