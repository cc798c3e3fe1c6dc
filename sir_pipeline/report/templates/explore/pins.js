// The runs that have been clicked: their curves, and all their numbers side by side.

const MOST_REPLICATES_DRAWN = 20;

// Pinning a run again takes it away. When the colours run out, the oldest pin gives up its own.
function togglePin(position) {
  const others = state.pins.filter((pin) => String(pin.position) !== String(position));
  if (others.length === state.pins.length) {
    const spare = colours.pins.find((colour) => !others.some((pin) => pin.colour === colour));
    others.push({ position, colour: spare ?? others.shift().colour });
  }
  state.pins = others;
}

function linesOf(curve, { position, colour }) {
  const line = (at, more) => ({ type: "scatter", mode: "lines", x: cube.times, y: curveAt(curve, at), ...more });
  const dash = isMedian(position) || statuses[runAt(position)] === OK ? "solid" : "dot";
  const main = line(position, { line: { color: colour, dash }, hovertemplate: "%{y:,.3~r}<extra></extra>" });
  const singles = isMedian(position) ? okReplicates(position).slice(0, MOST_REPLICATES_DRAWN) : [];
  const faint = { line: { color: colour, width: 0.7 }, opacity: 0.3, hoverinfo: "skip" };
  return [...singles.map((each) => line(each, faint)), main];
}

async function drawCurves() {
  const chosen = cube.curves.filter((curve) => curve.shown);
  for (const panel of byId("panels").children) Plotly.purge(panel);
  const panels = chosen.map(() => element("div", {}));
  byId("panels").replaceChildren(...panels);
  const scale = byId("log-curves")?.checked ? { type: "log" } : { type: "linear", rangemode: "tozero" };
  for (const [at, curve] of chosen.entries()) {
    const layout = { xaxis: axisLayout(cube.timeLabel), yaxis: axisLayout(curve.label, scale), hovermode: "x" };
    await plot(panels[at], state.pins.flatMap((pin) => linesOf(curve, pin)), layout);
  }
}

function drawTable() {
  const row = (label, cellOf) =>
    element("tr", {}, element("td", {}, label), ...state.pins.map((pin) => element("td", {}, cellOf(pin.position))));
  const heads = state.pins.map(({ position, colour }) => {
    const remove = element("button", { onclick: () => update(() => togglePin(position)) }, "unpin");
    return element("th", { style: "white-space: pre-line" }, swatch(colour), positionInWords(position), "\n", remove);
  });
  byId("pins").replaceChildren(
    element("tr", {}, element("th", {}), ...heads),
    row("status", statusInWords),
    ...cube.quantities.map((quantity) => row(quantity.label, (position) => shown(valueAt(quantity, position)))),
  );
}

async function drawPins() {
  const hints = [cube.axes.length ? "Click a run above to pin it here, and others to compare." : ""];
  if (!cube.curves.length) hints.push("This cube holds no curves; `trajectories: true` would store them.");
  else if (state.pins.some(({ position }) => isMedian(position))) hints.push("Thin lines are single replicates.");
  byId("hint").textContent = hints.join(" ");
  byId("pinned").hidden = !state.pins.length;
  drawTable();
  if (state.pins.length) await drawCurves();
}
