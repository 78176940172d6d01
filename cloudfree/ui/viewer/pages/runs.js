// The list of runs, which keeps itself up to date.

import {ask, byId, make, row} from "./page.js";

const BUSY_MILLISECONDS = 2000, IDLE_MILLISECONDS = 10000;
const offset = Number(new URLSearchParams(location.search).get("offset")) || 0;
let shown;

function runRow(run) {
  const links = [["Map", ""], ["Report", "files/report.html"], ["Files", "files/report.html#files"]];
  const isFaulty = run.is_over && run.state !== "Completed";
  const line = row(
    run.name,
    new Date(run.time).toLocaleString(),
    [run.state, ...isFaulty ? [make("p", {class: "quiet"}, run.message)] : []],
    run.verdict ? make("span", {class: run.verdict}, run.verdict) : "",
    run.verdict ? links.map(([text, path]) => make("a", {href: `runs/${run.id}/${path}`}, text)) : "",
  );
  line.dataset.run = run.id;
  line.classList.toggle("own", location.hash === `#${run.id}`);
  return line;
}

function show({runs, page}) {
  const headings = ["Run", "Started", "State", "Verdict", "Result"].map(text => make("th", {}, text));
  byId("runs").replaceChildren(make("tr", {}, ...headings), ...runs.map(runRow));
  Object.assign(byId("newer"), {href: `?offset=${Math.max(offset - page, 0)}`, hidden: !offset});
  Object.assign(byId("older"), {href: `?offset=${offset + page}`, hidden: runs.length < page});
}

async function refresh() {
  let isBusy = false;
  try {
    const found = await ask("runs", {offset});
    isBusy = found.runs.some(run => !run.is_over);
    byId("status").textContent = found.runs.length ? "" : "There is no run yet. Start one in the Prefect UI.";
    if (shown !== JSON.stringify(found)) show(found);
    shown = JSON.stringify(found);
  } catch (error) {
    byId("status").textContent = error.message;
  }
  setTimeout(refresh, isBusy ? BUSY_MILLISECONDS : IDLE_MILLISECONDS);
}

refresh();
