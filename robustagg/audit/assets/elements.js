// Build the page's elements. Strings enter the page only as text nodes, since clients chose some of them.
// page.py joins this file, charts.js and page.js into one script, in that order.

"use strict";

const ITEMS_PER_CLICK = 50;

/**
 * Create an HTML element.
 * An attribute such as `onclick` adds a listener, and one whose value is false is left out.
 * A child is an element, a string, or an array of those. Children that are null, false or "" are left out.
 */
function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/** Create an SVG element, in the same way. */
function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) {
      element.addEventListener(name.slice("on".length), value);
    } else if (value !== false) {
      element.setAttribute(name, value);
    }
  }
  element.append(...presentChildren(children));
  return element;
}

function presentChildren(children) {
  return children.flat().filter(Boolean);
}

function byId(id) {
  return document.getElementById(id);
}

/** Replace the content of the element with this id. Children are as for `html`. */
function setContent(id, ...children) {
  byId(id).replaceChildren(...presentChildren(children));
}

// Text

function formatNumber(value) {
  return value.toLocaleString("en");
}

function formatPercent(percentage) {
  if (percentage === null) return "–";
  return `${formatNumber(percentage)}%`;
}

function formatMetric(value) {
  if (value === null) return "–";
  return String(value);
}

function capitalise(text) {
  return text[0].toUpperCase() + text.slice(1);
}

function asSentence(text) {
  return `${capitalise(text)}.`;
}

// Widgets

function badge(text) {
  return html("span", { class: "badge" }, text);
}

/** Draw the first few items, and a button that adds more. */
function expandableList(items, drawItem, initialCount) {
  const list = html("div", {});

  function addItems(start, end) {
    list.append(...items.slice(start, end).map(drawItem));
    if (end >= items.length) return;
    const button = html("button", { class: "more" }, `Show more (${formatNumber(items.length - end)} left)`);
    button.addEventListener("click", () => {
      button.remove();
      addItems(end, end + ITEMS_PER_CLICK);
    });
    list.append(button);
  }

  addItems(0, initialCount);
  return list;
}

/** Draw a command line, with a button that copies it. */
function copyableCommand(command) {
  // Each word is a box of its own, or a narrow screen would break the line between "--" and "ban".
  const words = command.split(/( )/).map((word) => (word === " " ? word : html("span", {}, word)));
  const code = html("code", {}, words);
  const button = html("button", { onclick: copy }, "Copy");

  async function copy() {
    getSelection().selectAllChildren(code);
    try {
      await navigator.clipboard.writeText(command);
      button.textContent = "Copied";
    } catch {
      // The browser offers no clipboard, or refuses it. The command is at least selected.
    }
  }

  return html("div", { class: "command" }, code, button);
}
