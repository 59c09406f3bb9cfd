// Draws the plots, keeps their time axes together, and links their points to frames.
(async () => {
  const PRINT_WIDTH = 680;
  const DOUBLE_CLICK_MS = 300;
  const figures = JSON.parse(document.getElementById("figures").textContent);
  const plots = [...document.querySelectorAll(".plot")];
  const config = { displayModeBar: false, doubleClick: false, doubleClickDelay: DOUBLE_CLICK_MS, showTips: false };
  const whole = [...figures.timeline.layout.xaxis.range];

  const zoom = (range, among = plots) => {
    // `update` raises no relayout event, so the plots do not echo one another.
    for (const plot of among) Plotly.update(plot, {}, { "xaxis.range": [...range] });
  };
  const fit = (width) => {
    for (const plot of plots) Plotly.relayout(plot, { width: width ?? plot.parentElement.clientWidth });
  };

  for (const plot of plots) {
    const { data, layout } = figures[plot.dataset.figure];
    const clear = "rgba(0, 0, 0, 0)";
    await Plotly.newPlot(plot, data, { ...layout, paper_bgcolor: clear, plot_bgcolor: clear }, config);
    plot.on("plotly_relayout", (change) => {
      if ("xaxis.range[0]" in change || "xaxis.range[1]" in change) {
        zoom(plot.layout.xaxis.range, plots.filter((other) => other !== plot));
      }
    });
    // A click waits, since it may be the first half of a double-click.
    let opening;
    plot.on("plotly_click", ({ points, event }) => {
      const id = `frame-${points[0].customdata}`;
      clearTimeout(opening);
      if (event.detail < 2 && document.getElementById(id)) {
        opening = setTimeout(() => (location.hash = id), DOUBLE_CLICK_MS);
      }
    });
    plot.on("plotly_doubleclick", () => {
      clearTimeout(opening);
      zoom(whole);
    });
  }

  for (const link of document.querySelectorAll("[data-zoom]")) {
    link.addEventListener("click", () => zoom(JSON.parse(link.dataset.zoom)));
  }
  addEventListener("resize", () => fit());
  addEventListener("beforeprint", () => fit(PRINT_WIDTH));
  addEventListener("afterprint", () => fit());
  document.body.dataset.plots = "drawn";
})();
