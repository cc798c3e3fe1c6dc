// The cube. A position is an index along each dimension; the groupings, if there are any, come last.

const cube = JSON.parse(document.getElementById("contents").textContent);
const { dimensions, colours } = cube;
const isGrouping = (dimension) => dimensions[dimension].kind === "group";
const REPLICATE = dimensions.findIndex((each) => each.kind === "replicate");
const MEDIAN = -1; // in place of a replicate
const STATUSES = ["not run", "ok", "inaccurate", "negative", "diverged"];
const [OK, INACCURATE, AT_START, AT_END] = [1, 2, 1, 2];

async function unpacked({ text, dropped, differences }) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length).map((_, index) => binary.charCodeAt(index));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = planes.length / 4;
  const codes = new Uint32Array(count).map((_, at) => {
    const folded = planes[at] | (planes[at + count] << 8) | (planes[at + 2 * count] << 16) | (planes[at + 3 * count] << 24);
    return (folded >>> 1) ^ -(folded & 1);
  });
  for (let pass = 0; pass < differences; pass++) {
    for (let at = 1; at < count; at++) codes[at] += codes[at - 1];
  }
  return new Float32Array(codes.map((code) => code << dropped).buffer);
}

const statuses = await unpacked(cube.status);
const peakKinds = await unpacked(cube.peakKind);
for (const variable of [...cube.quantities, ...cube.curves]) variable.values = await unpacked(variable.values);

const range = (count) => Array.from({ length: count }, (_, index) => index);
const moved = (position, dimension, index) => position.map((each, at) => (at === dimension ? index : each));
const isMedian = (position) => position[REPLICATE] === MEDIAN;

function runAt(position) {
  return dimensions.reduce((run, each, at) => (isGrouping(at) ? run : run * each.labels.length + position[at]), 0);
}

function rowAt(variable, position) {
  return variable.groupings.reduce((row, at) => row * dimensions[at].labels.length + position[at], runAt(position));
}

function okReplicates(position) {
  const all = range(dimensions[REPLICATE].labels.length).map((index) => moved(position, REPLICATE, index));
  return all.filter((each) => statuses[runAt(each)] === OK);
}

// A missing value, such as a time that never comes, counts as higher than any.
function median(values) {
  const sorted = Float64Array.from(values).sort();
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function valueAt(quantity, position) {
  if (isMedian(position)) return median(okReplicates(position).map((each) => valueAt(quantity, each)));
  return quantity.values[rowAt(quantity, position)];
}

function curveAt(curve, position) {
  const count = cube.times.length;
  if (isMedian(position)) {
    const all = okReplicates(position).map((each) => curveAt(curve, each));
    return range(count).map((time) => median(all.map((each) => each[time])));
  }
  const first = rowAt(curve, position) * count;
  return Array.from(curve.values.subarray(first, first + count));
}

const APART = {
  inaccurate: "flagged inaccurate",
  failed: "flagged negative or diverged",
  noOutbreak: "no outbreak",
  rising: "still rising at the end",
  absent: "never, or no value",
};

// Why a run's value does not mean what the others do, as a key of APART; or null.
function runApart(quantity, run) {
  if (quantity.source === "equilibrium") return null;
  if (statuses[run] !== OK) return statuses[run] === INACCURATE ? "inaccurate" : "failed";
  if (quantity.source !== "cube" || !["peak_size", "peak_time"].includes(quantity.name) || REPLICATE >= 0) return null;
  return peakKinds[run] === AT_START ? "noOutbreak" : peakKinds[run] === AT_END ? "rising" : null;
}

function readingAt(quantity, position) {
  const value = valueAt(quantity, position);
  const ofAll = () => (okReplicates(position).length ? null : "failed");
  const apart = isMedian(position) ? ofAll() : runApart(quantity, runAt(position));
  return { position, value, apart: apart ?? (Number.isFinite(value) ? null : "absent") };
}

function statusInWords(position) {
  if (!isMedian(position)) return STATUSES[statuses[runAt(position)]];
  return `${okReplicates(position).length} of ${dimensions[REPLICATE].labels.length} ok`;
}

function shown(value, digits = 6) {
  if (!Number.isFinite(value)) return "–";
  const rounded = Number(value.toPrecision(digits));
  const isPlain = !value || (Math.abs(value) >= 1e-4 && Math.abs(value) < 1e12);
  return isPlain ? rounded.toLocaleString("en-US", { maximumFractionDigits: 12 }) : rounded.toExponential();
}

function labelOf(dimension, index) {
  const { labels, kind } = dimensions[dimension];
  if (index === MEDIAN) return `median of ${labels.length}`;
  if (kind !== "case" && kind !== "sample") return labels[index];
  const values = cube.axes.filter((axis) => axis.dimension === dimension && axis.values).slice(0, 6);
  const stated = values.map((axis) => `${axis.name} = ${shown(axis.values[index], 4)}`).join(", ");
  return stated ? `${labels[index]} (${stated})` : labels[index];
}

function positionInWords(position) {
  const varied = range(dimensions.length).filter((at) => dimensions[at].labels.length > 1);
  return varied.map((at) => `${dimensions[at].name} = ${labelOf(at, position[at])}`).join("\n") || "the run";
}
