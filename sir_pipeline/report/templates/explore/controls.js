// The menus and sliders, and redrawing after each change.

const SOURCES = { cube: "Of each run", baseline: "Difference from the baseline", equilibrium: "At equilibrium" };
let drawing = Promise.resolve();
let drawnPins = null;

// Changes that come while one is being drawn are drawn together. `aria-busy` tells when the page has caught up.
function update(change) {
  change();
  byId("tip").hidden = true;
  document.body.ariaBusy = "true";
  const mine = (drawing = drawing.then(async () => {
    if (mine !== drawing) return;
    showControls();
    if (cube.axes.length) await drawMap();
    if (drawnPins !== state.pins) await ((drawnPins = state.pins), drawPins());
    if (mine === drawing) document.body.ariaBusy = "false";
  }));
  return mine;
}

const sliders = dimensions.map(({ name, kind, labels }, at) => {
  const oninput = ({ target }) => update(() => (state.position = moved(state.position, at, Number(target.value))));
  const span = { min: kind === "replicate" ? MEDIAN : 0, max: labels.length - 1, value: state.position[at] };
  return element("label", {}, `${name} = `, element("output", {}), element("input", { type: "range", name, ...span, oninput }));
});

function showControls() {
  sliders.forEach((slider, at) => {
    slider.hidden = mappedDimensions().includes(at) || dimensions[at].labels.length < 2;
    slider.querySelector("output").textContent = labelOf(at, state.position[at]);
  });
  ["across", "up"].forEach((id, which) => (byId(id).value = state.mapped[which]?.name ?? ""));
}

// Choosing the axis that the other menu has swaps the two.
function chooseAxis(which, name) {
  const axis = cube.axes.find((each) => each.name === name);
  if (state.mapped[1 - which] === axis) state.mapped[1 - which] = state.mapped[which];
  state.mapped[which] = axis;
  if (!state.mapped[0]) state.mapped.reverse();
}

function tick(label, properties, change) {
  const onchange = ({ target }) => update(() => (change(target.checked), (drawnPins = null)));
  return element("label", {}, element("input", { type: "checkbox", onchange, ...properties }), ` ${label}`);
}

byId("sliders").append(...sliders);
for (const [source, label] of Object.entries(SOURCES)) {
  const options = cube.quantities.flatMap((each, at) => (each.source === source ? [new Option(each.label, at)] : []));
  if (options.length) byId("quantity").append(element("optgroup", { label }, ...options));
}
byId("quantity").onchange = ({ target }) => update(() => (state.quantity = cube.quantities[target.value]));
byId("up").append(new Option("its value", ""));
["across", "up"].forEach((id, which) => {
  byId(id).append(...cube.axes.map(({ name }) => new Option(name, name)));
  byId(id).onchange = ({ target }) => update(() => chooseAxis(which, target.value));
});
for (const id of ["log-scale", "own-scale"]) byId(id).onchange = () => update(() => {});
for (const curve of cube.curves) {
  byId("curve-choices").append(tick(curve.name, { checked: curve.shown }, (checked) => (curve.shown = checked)));
}
if (cube.curves.length) byId("curve-choices").append(tick("log scale", { id: "log-curves" }, () => {}));

byId("desk").hidden = !cube.axes.length;
await update(() => cube.axes.length || togglePin(state.position));
if (cube.axes.length) {
  byId("map").on("plotly_hover", showTip);
  byId("map").on("plotly_unhover", () => (byId("tip").hidden = true));
  byId("map").on("plotly_click", ({ points: [point] }) => update(() => togglePin(readingOf(point).position)));
}
