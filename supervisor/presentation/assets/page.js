"use strict";

const PAUSE = 1000; // ms between requests
const PATIENCE = 5000; // ms for an answer
const element = (id) => document.getElementById(id);
let answered = new Date();

function remove(node) {
  if (node.className === "plot") Plotly.purge(node);
  node.remove();
}

// Only what changed is touched, so that a zoom or a selection survives. The server has escaped all text.
function show(section, blocks) {
  blocks.forEach((block, position) => {
    const kind = block.figure ? "plot" : "";
    let node = section.children[position];
    if (!node || node.className !== kind) {
      node = section.insertBefore(document.createElement("div"), node ?? null);
      node.className = kind;
    }
    const content = JSON.stringify(block);
    if (node.shown === content) return;
    node.shown = content;
    if (block.figure) {
      block.figure.layout.uirevision = "kept";
      draw(node, block.figure);
    } else {
      node.innerHTML = block.html;
    }
  });
  [...section.children].slice(blocks.length).forEach(remove);
}

async function follow() {
  let page = null;
  try {
    page = await (await fetch("page.json", { signal: AbortSignal.timeout(PATIENCE) })).json();
    answered = new Date();
  } catch {
    element("lost").textContent =
      `No answer from the daemon since ${answered.toLocaleTimeString()}. What is shown below is out of date.`;
  }
  setTimeout(follow, PAUSE);
  element("lost").hidden = page !== null;
  if (page === null) return;
  document.title = element("title").textContent = page.title;
  element("subtitle").textContent = page.subtitle;
  for (const [id, blocks] of Object.entries(page.parts)) show(element(id), blocks);
}

follow();
