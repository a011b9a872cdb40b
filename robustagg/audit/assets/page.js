// Draw the page from the data that page.py put into it. `drawPage`, at the end, lists the page's parts.

const data = JSON.parse(byId("data").textContent);

const ROWS_PER_PAGE = 25;
const CARDS_AT_FIRST = 3;
const ITEMS_AT_FIRST = 5;
const ACTIONS = ["ban", "vouch", "pardon"];
const LEGEND_STATUSES = ["ok", "differs", "held back", "suspect", "rejected", "banned", "no reply", "idle"];

// How the page presents each verdict of verdicts.py. One with a title needs attention, and gets a panel at the top,
// which gives its meaning and offers the command for its action.
const VERDICTS = {
  misbehaves: {
    title: "Misbehaving",
    meaning: explainMisbehaving(),
    action: "ban",
  },
  misbehaved: {
    title: "Misbehaved earlier",
    meaning:
      "Flagged in many rounds, but not lately. If you know that the cause was mended, a pardon clears its record.",
    action: "pardon",
  },
  "held-back": {
    title: data.watching ? "Would be held back" : "Held back",
    meaning:
      "In doubt: it has at most half of the typical trust, on evidence that a fault, an attack or unusual data can " +
      "each give. Ask whoever runs it.",
  },
  "low-influence": {
    title: data.watching ? "Would count for little" : "Counting for little",
    meaning:
      "In doubt: it is rarely flagged, but lately it has under half of its fair share. Its data may be few, noisy " +
      "or unusual, or it may be faulty.",
  },
  "poor-metrics": {
    title: "Poor metrics",
    meaning:
      "By its own account, the model does far worse on its data than on the others'. Either its labels are wrong, " +
      "or the model has not learnt its data. Have it check a sample of its labels.",
  },
  differs: {
    title: "Different",
    meaning:
      "It may have unusual data. Wrong labels or a backdoor can look the same, so check first. If you vouch for " +
      "it, differing is no longer held against it.",
    // While nothing is enforced, wrong labels can pass for a difference.
    action: data.watching ? undefined : "vouch",
  },
  silent: {
    title: "Not replying",
    meaning: "Was asked, and sent nothing in its latest rounds. It may be offline, or too slow.",
  },
  unclear: {},
  idle: {},
  banned: {},
  vouched: {},
  fine: {},
};

function explainMisbehaving() {
  let text =
    "It keeps being flagged, or has long been held back while its updates imply a rising loss. That can be an " +
    "attack or a fault, so ask whoever runs it.";
  if (data.reputation) text += " A ban leaves it out until you pardon it.";
  if (data.reputation === "strict") text += " Strict reputation also flags honest nodes that differ a lot.";
  return text;
}

// Pieces that several parts use

function nodesWithVerdict(verdict) {
  return data.nodes.filter((node) => node.verdict === verdict);
}

function nodeName(node) {
  // <bdi> keeps a right-to-left name from reordering the text around it.
  return html("bdi", { class: "name", title: node.name }, node.name);
}

/** Draw a link to the table, which then shows only these nodes. */
function linkToRows(nodes, content) {
  return html("a", { href: "#everyone", onclick: () => showRows(nodes) }, content);
}

function linkToNode(node) {
  return linkToRows([node], nodeName(node));
}

function decisionCommand(action, node) {
  return copyableCommand(`${data.command} --${action} ${node.shellName}`);
}

function headingCell(heading) {
  return html("span", {}, capitalise(heading));
}

/** Draw a chart beside a value. The caption shows on a phone, which has no room for a table's headings. */
function figure(caption, chart, text) {
  return html("span", { class: "figure" }, html("small", {}, caption), chart, html("b", {}, text));
}

/** Fill a <select> with the metrics' names. */
function offerMetrics(id, metrics, onChoice) {
  const options = metrics.map((metric) => html("option", {}, metric.name));
  setContent(id, options);
  byId(id).hidden = metrics.length === 0;
  byId(id).addEventListener("input", onChoice);
}

function placeholder(text) {
  return html("p", { class: "line-item quiet" }, text);
}

function titledList(title, lines) {
  const list = expandableList(lines, (line) => html("p", {}, line), ITEMS_AT_FIRST);
  return html("div", { class: "line-item" }, html("h3", {}, title), list);
}

// The nodes that need attention

function drawAttention() {
  const panels = [];
  for (const [verdict, { title }] of Object.entries(VERDICTS)) {
    const nodes = nodesWithVerdict(verdict);
    if (title && nodes.length > 0) panels.push(attentionPanel(verdict, nodes));
  }
  setContent("attention", panels);
}

function attentionPanel(verdict, nodes) {
  const { title, meaning } = VERDICTS[verdict];
  const heading = html("h2", {}, title, badge(formatNumber(nodes.length)));
  const about = html("div", { class: "about" }, heading, html("p", {}, meaning));
  const cards = expandableList(nodes, nodeCard, CARDS_AT_FIRST);
  return html("section", { class: `panel concern ${verdict}` }, about, cards);
}

function nodeCard(node) {
  const heading = html("h3", {}, linkToNode(node));
  if (node.override === "vouch") heading.append(badge("vouched for"));
  return html("article", {}, heading, cardReason(node), remarkLine(node), cardEvidence(node), cardAction(node));
}

function cardReason(node) {
  if (!node.reason) return null;
  if (node.verdict === "misbehaved") return html("p", {}, `Back then: ${node.reason}.`);
  return html("p", {}, asSentence(node.reason));
}

function cardEvidence(node) {
  let text = asSentence(node.evidence);
  const gets = data.watching ? "If enforced, it would have averaged" : "It averaged";
  if (node.cells.influence !== "-") text += ` ${gets} ${node.cells.influence} of its fair share lately.`;
  return html("p", { class: "quiet" }, text);
}

function remarkLine(node) {
  if (!node.remark) return null;
  return html("p", {}, node.remark);
}

function cardAction(node) {
  if (node.waiting) return html("p", {}, badge(`${node.waiting}: waiting for the next round`));
  const { action } = VERDICTS[node.verdict];
  if (action && data.reputation) return decisionCommand(action, node);
  return null;
}

// The table of all nodes. After a node's name come the COLUMNS of table.py, the chosen metric, and its status.

function drawTable() {
  const hasMetrics = data.metrics.length > 0;
  byId("everyone").style.setProperty("--column-count", data.columns.length + Number(hasMetrics));
  byId("about-metrics").hidden = !hasMetrics;
  offerMetrics("metric", data.metrics, () => showRows());
  setContent("spans", describeSpans());
  setContent("legend", LEGEND_STATUSES.map(statusSwatch));
  setContent("filter", filterOptions());
  byId("search").addEventListener("input", () => showRows());
  byId("filter").addEventListener("input", () => showRows());
  showRows();
}

function describeSpans() {
  const [firstRound, endOfFirstSpan] = data.spans[0];
  const [, lastRound] = data.spans.at(-1);
  const roundsPerSpan = endOfFirstSpan - firstRound + 1;
  const range = `Charts run from round ${formatNumber(firstRound)} to ${formatNumber(lastRound)}`;
  if (roundsPerSpan > 1) return `${range}, in steps of ${roundsPerSpan} rounds.`;
  return `${range}.`;
}

function filterOptions() {
  const options = [html("option", { value: "" }, `All ${formatNumber(data.nodes.length)}`)];
  for (const verdict of Object.keys(VERDICTS)) {
    const nodes = nodesWithVerdict(verdict);
    if (nodes.length === 0) continue;
    options.push(html("option", { value: verdict }, `${nodes[0].label} (${formatNumber(nodes.length)})`));
  }
  return options;
}

/** Show a page of rows, from `start` on: of the chosen nodes, or else of all that pass the search and the filter. */
function showRows(chosenNodes = null, start = 0) {
  const nodes = chosenNodes ?? data.nodes.filter(passesSearchAndFilter);
  const end = Math.min(start + ROWS_PER_PAGE, nodes.length);
  const startsOpen = nodes.length === 1;
  const rows = nodes.slice(start, end).map((node) => nodeRow(node, startsOpen));
  if (rows.length === 0) rows.push(placeholder("No node matches."));
  setContent("headings", tableHeadings());
  setContent("nodes", rows);
  setContent("pager", pagerControls(chosenNodes, start, end, nodes.length));
}

function tableHeadings() {
  const headings = ["node", ...data.columns.map((column) => column.heading)].map(headingCell);
  if (data.metrics.length > 0) headings.push(html("span", {}, data.metrics[byId("metric").selectedIndex].name));
  return [...headings, headingCell("status")];
}

function passesSearchAndFilter(node) {
  const verdict = byId("filter").value;
  if (verdict && node.verdict !== verdict) return false;
  const query = byId("search").value.trim().toLowerCase();
  const texts = [node.name, node.id ?? "", ...node.reasons.map((reason) => reason.text)];
  return texts.some((text) => text.toLowerCase().includes(query));
}

function pagerControls(chosenNodes, start, end, total) {
  function pageButton(text, newStart) {
    const disabled = newStart < 0 || newStart >= total;
    return html("button", { disabled, onclick: () => showRows(chosenNodes, newStart) }, text);
  }

  const controls = [];
  if (chosenNodes) controls.push(html("button", { onclick: () => showRows() }, "Show all nodes"));
  if (total > ROWS_PER_PAGE) {
    controls.push(pageButton("Previous", start - ROWS_PER_PAGE));
    controls.push(html("span", {}, `${formatNumber(start + 1)} to ${formatNumber(end)} of ${formatNumber(total)}`));
    controls.push(pageButton("Next", end));
  }
  return controls;
}

function nodeRow(node, open) {
  const who = html("span", { class: "who" }, nodeName(node), badge(node.label));
  if (node.waiting) who.append(badge(`${node.waiting} waiting`));
  const cells = data.columns.map((column) => columnCell(column, node));
  if (data.metrics.length > 0) cells.push(metricCell(byId("metric").selectedIndex, node));
  const strip = statusStrip(node.strip, data.spans, data.statuses);
  const summary = html("summary", { class: "row" }, who, cells, strip);
  return html("details", { class: node.verdict, open }, summary, nodeDetails(node));
}

function columnCell(column, node) {
  const heading = capitalise(column.heading);
  const chart = lineChart(`${heading} over the rounds`, node.charts[column.name], data.spans, column);
  return figure(heading, chart, node.cells[column.name]);
}

function metricCell(position, node) {
  const { name, limits, typical } = data.metrics[position];
  const reported = node.metrics[position];
  const second = { label: "a typical node", values: typical };
  const chart = lineChart(name, reported?.curve ?? [], data.spans, { limits, second, format: formatMetric });
  return figure(name, chart, reported?.latest ?? "–");
}

/** Draw what a click on a row reveals: the evidence, the server's reasons, and the commands for deciding. */
function nodeDetails(node) {
  let evidence = asSentence(node.evidence);
  if (node.id) evidence += ` Its id is ${node.id}.`;
  const details = html("div", { class: "details" }, html("p", {}, evidence), remarkLine(node));
  details.append(...node.reasons.map(reasonLine));
  if (data.reputation) {
    const actions = ACTIONS.filter((action) => action !== node.override);
    details.append(...actions.map((action) => decisionCommand(action, node)));
  }
  return details;
}

function reasonLine({ status, text, when }) {
  const rounds = html("span", { class: "quiet" }, `(${when})`);
  return html("p", {}, statusSwatch(status), `${asSentence(text)} `, rounds);
}

// The comparison with another run

function drawComparison() {
  if (!data.comparison) return;
  const { labels, description, caveats, metrics } = data.comparison;
  const [before, after] = labels;
  byId("comparison").hidden = false;
  if (before === "watched") setContent("comparison-title", "What enforcing changed for each node");
  const lines = [`The grey curve is the ${before} run, and the coloured one the ${after} run.`, ...caveats];
  const paragraphs = [...description, lines.join(" ")].map((line) => html("p", {}, line));
  setContent("comparison-about", paragraphs);
  const headings = ["node", "both runs", before, after, "change", "mean change"];
  setContent("comparison-headings", headings.map(headingCell));
  offerMetrics("compared-metric", metrics, showComparedRows);
  showComparedRows();
}

function showComparedRows() {
  setContent("compared-nodes", expandableList(data.comparison.rows, comparedRow, ROWS_PER_PAGE));
}

function comparedRow(row) {
  const { labels, spans, metrics } = data.comparison;
  const [before, after] = row.verdicts;
  const position = byId("compared-metric").selectedIndex;
  const verdicts = html("span", { class: "verdicts" }, verdictBadge(before), "→", verdictBadge(after));
  const who = html("span", { class: "who" }, nodeName(row), verdicts);
  if (metrics.length === 0) return html("div", { class: "row" }, who);

  const { name, limits } = metrics[position];
  const { cells, curves } = row.metrics[position];
  const second = { label: labels[0], values: curves[0] };
  const chart = lineChart(name, curves[1], spans, { limits, second, format: formatMetric });
  const captions = [...labels, "change", "mean change"];
  const figures = cells.map((text, index) => figure(capitalise(captions[index]), null, text));
  return html("div", { class: `row ${after.verdict}` }, who, chart, figures);
}

function verdictBadge({ verdict, label }) {
  return html("span", { class: `badge ${verdict}` }, label);
}

// Notes and decisions

function drawAlerts() {
  const alerts = data.alerts.map((alert) => html("p", {}, alert));
  if (alerts.length > 0) setContent("alerts", html("section", { class: "panel alert" }, alerts));
}

function drawNotes() {
  if (data.notes.length === 0) return;
  setContent("notes", html("section", { class: "panel" }, titledList("Notes from the server", data.notes)));
}

function drawDecisions() {
  const lists = Object.entries(data.decisions).map(([heading, lines]) => titledList(heading, lines));
  if (lists.length > 0) {
    setContent("decisions", lists);
  } else if (data.reputation) {
    setContent(
      "decisions",
      placeholder("None yet. Click a node for the commands to ban it, vouch for it or pardon it."),
    );
  } else {
    setContent("decisions", placeholder("This run has no reputation, so it keeps no trust and takes no decisions."));
  }
}

// The whole page, from top to bottom

function drawPage() {
  setContent("headline", data.headline);
  setContent("subtitle", data.subtitle);
  drawAlerts();
  drawAttention();
  drawNotes();
  drawComparison();
  drawTable();
  drawDecisions();
  setContent("command", data.refreshCommand);
}

drawPage();
