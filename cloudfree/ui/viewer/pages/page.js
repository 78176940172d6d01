// What all parts of the pages share: asking the server, and making elements whose text stays text.

export const byId = id => document.getElementById(id);

export function make(tag, attributes = {}, ...children) {
  const isDrawing = ["line", "circle", "text", "title"].includes(tag);
  const element = isDrawing ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export function swatch(colour) {
  const square = make("i");
  square.style.background = colour;
  return square;
}

export const row = (...cells) => make("tr", {}, ...cells.map(cell => make("td", {}, ...[cell].flat())));
export const rounded = (value, digits = 3) => String(Number(value.toPrecision(digits)));
export const fileAddress = name => `files/${encodeURIComponent(name)}`;

// With a body, the request is a POST.
export async function ask(path, query = {}, body = undefined) {
  // A page that was opened as name:password@host cannot fetch from its own address.
  const address = new URL(`${path}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  // The login's cookie allows only looking, so a POST takes the password that the login stored.
  const password = body !== undefined && localStorage.getItem("prefect-password");
  const headers = password ? {Authorization: `Basic ${password}`} : {};
  const reply = await fetch(address, body === undefined ? {} : {method: "POST", body, headers}).catch(() => {
    throw new Error("The server does not answer. Start it again, and open the address that it prints.");
  });
  const answer = await reply.json().catch(() => ({error: `The server answered ${reply.status}.`}));
  if (!reply.ok) throw new Error(answer.error);
  return answer;
}

// Gives each turn a test of whether it is still the last, so that a slow answer cannot replace a newer one.
export function turns() {
  let last = 0;
  return () => {
    const own = ++last;
    return () => own === last;
  };
}

const faults = {};

// Each side of the map has a fault of its own, which stays until that side is drawn anew.
export function showFault(error, side = "page") {
  faults[side] = error?.message;
  byId("fault").textContent = [...new Set(Object.values(faults).filter(Boolean))].join(" ");
  byId("fault").hidden = !byId("fault").textContent;
}
