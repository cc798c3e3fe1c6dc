// What the map and the curves share. Text reaches the page only as text nodes, and Plotly only escaped.

const byId = (id) => document.getElementById(id);
const escaped = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const clipped = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const swatch = (colour) => element("i", { className: "swatch", style: `background: ${colour}` });

function axisLayout(label, more) {
  const title = { text: escaped(clipped(label, 48)), standoff: 8 };
  const frame = { showline: true, linecolor: "#666", ticks: "outside", zeroline: false, gridcolor: "#eee" };
  const logTicks = more?.type === "log" ? { minorloglabels: "complete", nticks: 5, tickformat: ",.10~g" } : {};
  return { title, automargin: true, exponentformat: "power", minexponent: 4, ...frame, ...logTicks, ...more };
}

function plot(place, traces, layout) {
  const margin = { l: 10, r: 10, t: 28, b: 10 };
  const usual = { margin, showlegend: false, font: { family: "system-ui, sans-serif", color: "#222" } };
  // On a touch screen, a finger must still scroll the page.
  if (matchMedia("(pointer: coarse)").matches) usual.dragmode = false;
  const buttons = { displaylogo: false, modeBarButtons: [["toImage", "resetScale2d"]] };
  return Plotly.react(place, traces, { ...usual, ...layout }, { responsive: true, typesetMath: false, ...buttons });
}

const state = {
  quantity: cube.quantities[0],
  mapped: cube.mapped.map((name) => cube.axes.find((axis) => axis.name === name)),
  position: dimensions.map((each) => each.start),
  pins: [],
};
