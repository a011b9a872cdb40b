// Draw the page from the data that page.py put into it. `drawPage`, at the end, lists the page's parts.

const data = JSON.parse(byId("data").textContent);

const ROWS_PER_PAGE = 25;
const CARDS_AT_FIRST = 3;
const ITEMS_AT_FIRST = 5;
const MAX_MEMBERS_SHOWN = 12;
const ACTIONS = ["ban", "vouch", "pardon"];
const LEGEND_STATUSES = ["ok", "differs", "suspect", "rejected", "banned", "no reply", "idle"];

// How the page presents each verdict of verdicts.py. One with a title needs attention, and gets a panel at the top,
// which gives its meaning and offers the command for its action.
const VERDICTS = {
  misbehaves: {
    badge: "misbehaves",
    title: "Misbehaving",
    meaning: explainMisbehaving(),
    action: "ban",
  },
  misbehaved: {
    badge: "misbehaved earlier",
    title: "Misbehaved earlier",
    meaning:
      "Flagged in many rounds, but not lately. If you know that the cause was mended, a pardon clears its record.",
    action: "pardon",
  },
  differs: {
    badge: "differs",
    title: "Merely different",
    meaning:
      "Probably honest, with unusual data. A backdoor can look the same, so check first. If you vouch for it, " +
      "differing is no longer held against it.",
    action: "vouch",
  },
  silent: {
    badge: "silent",
    title: "Not replying",
    meaning: "Was asked, and sent nothing in its latest rounds. It may be offline, or too slow.",
  },
  "low-influence": {
    badge: "counts for little",
    title: "Counting for little",
    meaning:
      "Not flagged, but lately it has had little say. Its data may be few or noisy. A pardon gives it a fresh start.",
    action: "pardon",
  },
  unclear: { badge: "too early to say" },
  banned: { badge: "banned" },
  vouched: { badge: "vouched for" },
  fine: { badge: "fine" },
};

function explainMisbehaving() {
  let text =
    "Flagged in many rounds, or in most of its latest. That can be an attack or a fault, so ask whoever runs it.";
  if (data.reputation) text += " A ban leaves it out until you pardon it.";
  if (data.reputation === "strict") text += " Strict reputation also flags honest nodes that differ a lot.";
  return text;
}

// Pieces that several parts use

function nodesWithVerdict(verdict) {
  return data.nodes.filter((node) => node.verdict === verdict);
}

function membersOf(group) {
  return group.members.map((position) => data.nodes[position]);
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
  return html("article", {}, heading, cardReason(node), cardEvidence(node), cardAction(node));
}

function cardReason(node) {
  if (!node.reason) return null;
  if (node.verdict === "misbehaved") return html("p", {}, `Back then: ${node.reason}.`);
  return html("p", {}, asSentence(node.reason));
}

function cardEvidence(node) {
  let text = asSentence(node.evidence);
  if (node.cells.influence !== null) text += ` Gets ${formatPercent(node.cells.influence)} of its fair share.`;
  return html("p", { class: "quiet" }, text, groupMention(node));
}

function groupMention(node) {
  const group = data.groups.find((each) => membersOf(each).includes(node));
  if (!group) return null;
  const otherCount = group.members.length - 1;
  const others = otherCount === 1 ? "one other" : `${formatNumber(otherCount)} others`;
  return [" ", html("a", { href: "#together" }, "Moves together"), ` with ${others}.`];
}

function cardAction(node) {
  if (node.waiting) return html("p", {}, badge(`${node.waiting}: waiting for the next round`));
  const { action } = VERDICTS[node.verdict];
  if (action && data.reputation) return decisionCommand(action, node);
  return null;
}

// The table of all nodes. The columns between a node's name and its status come from COLUMNS, in table.py.

function drawTable() {
  const headings = ["node", ...data.columns.map((column) => column.heading), "status"];
  const headingCells = headings.map((heading) => html("span", {}, capitalise(heading)));
  setContent("headings", headingCells);
  byId("everyone").style.setProperty("--column-count", data.columns.length);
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
  for (const [verdict, wording] of Object.entries(VERDICTS)) {
    const count = nodesWithVerdict(verdict).length;
    if (count > 0) options.push(html("option", { value: verdict }, `${wording.badge} (${formatNumber(count)})`));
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
  setContent("nodes", rows);
  setContent("pager", pagerControls(chosenNodes, start, end, nodes.length));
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
  const who = html("span", { class: "who" }, nodeName(node), badge(VERDICTS[node.verdict].badge));
  if (node.waiting) who.append(badge(`${node.waiting} waiting`));
  const cells = data.columns.map((column) => columnCell(column, node));
  const strip = statusStrip(node.strip, data.spans, data.statuses);
  const summary = html("summary", { class: "row" }, who, cells, strip);
  return html("details", { class: node.verdict, open }, summary, nodeDetails(node));
}

function columnCell({ heading, chart }, node) {
  const cell = html("span", { class: "figure" });
  if (chart) cell.append(lineChart(`${capitalise(heading)} over the rounds`, node.charts[heading], data.spans, chart));
  const value = node.cells[heading];
  const text = typeof value === "string" ? value : formatPercent(value);
  cell.append(html("b", {}, text));
  return cell;
}

/** Draw what a click on a row reveals: the evidence, the server's reasons, and the commands for deciding. */
function nodeDetails(node) {
  let evidence = asSentence(node.evidence);
  if (node.id) evidence += ` Its id is ${node.id}.`;
  const details = html("div", { class: "details" }, html("p", {}, evidence), node.reasons.map(reasonLine));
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

// The nodes that move together

function drawGroups() {
  if (data.groups.length > 0) {
    setContent("groups", expandableList(data.groups, groupItem, ITEMS_AT_FIRST));
  } else if (data.reputation) {
    setContent("groups", placeholder("None stand out."));
  } else {
    setContent("groups", placeholder("This is only measured in a run with reputation."));
  }
}

function groupItem(group) {
  const members = membersOf(group);
  const chips = members.slice(0, MAX_MEMBERS_SHOWN).map(memberChip);
  const compareLink = linkToRows(members, `Compare these ${formatNumber(members.length)}`);
  const percentClose = Math.round(100 * group.fractionClose);
  const likeness = Math.round(100 * group.cosine);
  const usualLikeness = Math.round(100 * group.usualCosine);
  const figures =
    `Together in ${percentClose}% of their rounds, with a likeness of ${likeness} out of 100. ` +
    `A typical node and its closest match reach ${usualLikeness}.`;
  return html("div", { class: "line-item" }, chips, compareLink, html("p", { class: "quiet" }, figures));
}

function memberChip(node) {
  return html("span", { class: `chip ${node.verdict}` }, linkToNode(node));
}

// Notes and decisions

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
  drawAttention();
  drawNotes();
  drawTable();
  drawGroups();
  drawDecisions();
  setContent("command", data.command);
}

drawPage();
