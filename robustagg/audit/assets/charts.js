// Draw the small charts of a node's row, in SVG. Each stretches to the width that it is given.
// A span is a pair [first round, last round], and is one unit wide. y runs from 0 at the top to HEIGHT at the bottom.

const HEIGHT = 100;
const MIN_BAR_HEIGHT = 15;

/** Create a chart's SVG element, whose tooltip gives `describeSpan(index)` for the span under the pointer. */
function chartFrame(className, title, spans, describeSpan, shapes) {
  const tooltip = svg("title", {}, title);

  function updateTooltip(event) {
    const box = event.currentTarget.getBoundingClientRect();
    const fractionOfWidth = (event.clientX - box.left) / box.width;
    const index = Math.floor(fractionOfWidth * spans.length);
    if (spans[index]) {
      tooltip.textContent = `${formatSpan(spans[index])}: ${describeSpan(index)}`;
    }
  }

  const attributes = {
    class: className,
    viewBox: `0 0 ${spans.length} ${HEIGHT}`,
    preserveAspectRatio: "none",
    role: "img",
    onmousemove: updateTooltip,
  };
  return svg("svg", attributes, tooltip, shapes);
}

function formatSpan([firstRound, lastRound]) {
  if (firstRound === lastRound) return `Round ${firstRound}`;
  return `Rounds ${firstRound} to ${lastRound}`;
}

// Line charts

/**
 * Draw a value for each span. A null leaves a gap. `limits` and `dashedLine` are as in `Column`, in table.py.
 * `second` is another curve, as { label, values }, to draw in grey behind the first.
 */
function lineChart(title, values, spans, { limits, dashedLine = null, second = null, format = formatPercent }) {
  const extent = [...limits, ...values, ...(second?.values ?? [])].filter((value) => value !== null);
  const lowest = Math.min(...extent);
  const range = Math.max(...extent) - lowest || 1;
  const toY = (value) => HEIGHT * (1 - (value - lowest) / range);
  const curvePath = (curve) => lineSegments(curve, toY).map(linePath).join("");
  const areas = lineSegments(values, toY).map((points) => areaPath(points, toY(0)));

  const shapes = [
    svg("path", { class: "area", d: areas.join("") }),
    svg("path", { class: "axis", d: `M0,${toY(0)}H${spans.length}` }),
  ];
  if (dashedLine !== null) {
    shapes.push(svg("path", { class: "dashed", d: `M0,${toY(dashedLine)}H${spans.length}` }));
  }
  if (second) shapes.push(svg("path", { class: "second", d: curvePath(second.values) }));
  shapes.push(svg("path", { class: "line", d: curvePath(values) }));

  function describeSpan(index) {
    const text = format(values[index] ?? null);
    if (second) return `${text} (${second.label}: ${format(second.values[index] ?? null)})`;
    return text;
  }

  return chartFrame("chart", title, spans, describeSpan, shapes);
}

/** Return the points [x, y] of each unbroken run of values. A run reaches the outer edges of its spans. */
function lineSegments(values, toY) {
  const isKnown = (index) => typeof values[index] === "number";
  const segments = [];
  for (const [index, value] of values.entries()) {
    if (!isKnown(index)) continue;
    const y = toY(value);
    if (!isKnown(index - 1)) segments.push([[index, y]]);
    const points = segments.at(-1);
    points.push([index + 0.5, y]);
    if (!isKnown(index + 1)) points.push([index + 1, y]);
  }
  return segments;
}

function linePath(points) {
  return `M${points.join("L")}`;
}

function areaPath(points, baseY) {
  const [firstX] = points[0];
  return `${linePath(points)}V${baseY}H${firstX}Z`;
}

// Strips of statuses

/**
 * Draw a bar for each span, in the colour of its worst status. `worst` holds indices into `statuses`.
 * A status that held for part of a span fills that part of the height, so that a stray round stays small.
 */
function statusStrip({ worst, percentages }, spans, statuses) {
  const statusAt = (index) => statuses[worst[index]];
  const percentageAt = (index) => percentages[index] ?? 100;
  // One path for each status. "ok" comes first, since it is drawn behind the others.
  const paths = new Map([["ok", ""]]);

  function addBar(status, index, height) {
    const earlierBars = paths.get(status) ?? "";
    paths.set(status, `${earlierBars}M${index},${HEIGHT}v${-height}h1v${height}Z`);
  }

  function describeSpan(index) {
    if (percentageAt(index) < 100) return `${statusAt(index)} in ${percentageAt(index)}% of them`;
    return statusAt(index);
  }

  for (const index of spans.keys()) {
    if (percentageAt(index) < 100) addBar("ok", index, HEIGHT);
    addBar(statusAt(index), index, Math.max(percentageAt(index), MIN_BAR_HEIGHT));
  }
  const shapes = [...paths].map(([status, path]) => svg("path", { class: statusClass(status), d: path }));
  return chartFrame("strip", "Status over the rounds", spans, describeSpan, shapes);
}

/** Draw a status's name beside its colour. */
function statusSwatch(status) {
  const colour = html("i", { class: statusClass(status) });
  return html("span", { class: "status" }, colour, status);
}

function statusClass(status) {
  return `is-${status.replace(" ", "-")}`;
}
