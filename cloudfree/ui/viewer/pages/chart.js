// One band of a pixel over time: a dot for each observation, and a line for each period's composite.

import {make, rounded} from "./page.js";

const DAY = 86400000, MOST_DATES = 3;

const timeOf = text => Date.parse(text.length > 10 ? `${text.replace(" ", "T")}Z` : text);

// Round values that enclose both.
function ticksFor(low, high) {
  const span = high - low || Math.abs(high) || 1, power = 10 ** Math.floor(Math.log10(span / 4));
  const step = [1, 2, 5, 10].map(each => each * power).find(each => each >= span / 4);
  const first = Math.floor(low / step), count = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({length: count}, (_, at) => (first + at) * step);
}

// Places are in percent, so that the chart fits any width and its text keeps its size.
export function drawChart(svg, observations, composites, band, isCloseUp) {
  const hasValue = each => Number.isFinite(each.values?.[band]);
  const dots = observations.filter(hasValue), lines = composites.filter(hasValue);
  const kept = dots.filter(each => each.is_kept), scaledTo = isCloseUp && kept.length ? kept : dots;
  const values = [...scaledTo, ...lines].map(each => each.values[band]);
  if (!values.length) return svg.replaceChildren(make("text", {y: "50%"}, "No pass has a value here."));
  const times = [...dots.map(each => timeOf(each.time)), ...lines.flatMap(each => [timeOf(each.start), timeOf(each.end) + DAY - 1])];
  const first = Math.min(...times), span = Math.max(...times) - first || DAY;
  const ticks = ticksFor(Math.min(...values), Math.max(...values));
  const x = time => `${100 * (time - first) / span}%`;
  // What is off the scale stands just beyond its end.
  const y = value => `${Math.min(Math.max(100 * (ticks.at(-1) - value) / (ticks.at(-1) - ticks[0]), -6), 104)}%`;
  const dates = Array.from({length: MOST_DATES}, (_, at) => first + span * at / (MOST_DATES - 1));
  svg.replaceChildren(
    ...ticks.flatMap(tick => [
      make("line", {x2: "100%", y1: y(tick), y2: y(tick), stroke: "#dde3e9"}),
      make("text", {x: -10, y: y(tick), dy: 4, "text-anchor": "end"}, rounded(tick, 4)),
    ]),
    ...dates.map((time, at) => {
      const place = {x: x(time), y: "100%", dy: 20, "text-anchor": ["start", "middle", "end"][at]};
      return make("text", place, new Date(time).toISOString().slice(0, 10));
    }),
    ...lines.map(({start, end, period, values}) => {
      const ends = {x1: x(timeOf(start)), x2: x(timeOf(end) + DAY - 1), y1: y(values[band]), y2: y(values[band])};
      const look = {class: "composite", stroke: "#d95f02", "stroke-width": 3};
      return make("line", {...ends, ...look}, make("title", {}, `${period}: ${rounded(values[band], 6)}`));
    }),
    ...dots.map(({time, values, colour, fate, is_kept: isKept}) => {
      const look = {class: isKept ? "kept" : "masked", r: 4.5, fill: colour, stroke: "#333"};
      const label = make("title", {}, `${time}: ${rounded(values[band], 6)}, ${fate}`);
      return make("circle", {cx: x(timeOf(time)), cy: y(values[band]), ...look}, label);
    }),
  );
}
