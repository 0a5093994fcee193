"use strict";

// The buttons are listed, so that none that sends a plot elsewhere can appear.
function draw(node, figure) {
  node.style.height = `${figure.layout.height}px`;
  return Plotly.react(node, figure.data, figure.layout, {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
  });
}

for (const source of document.querySelectorAll(".plot + script")) {
  draw(source.previousElementSibling, JSON.parse(source.textContent));
}
