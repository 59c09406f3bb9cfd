// Pointing at a field lights up its bytes, and pointing at bytes lights up their fields.
(() => {
  const spanOf = (element) => element.dataset.span.split(" ").map(Number);
  const within = ([start, end], [outerStart, outerEnd]) => start >= outerStart && end <= outerEnd;

  function light(event) {
    for (const element of document.querySelectorAll(".lit")) element.classList.remove("lit");
    const pointed = event.target.closest?.("[data-span]");
    if (!pointed) return;
    const span = spanOf(pointed);
    const layer = pointed.closest(".layer");
    let lit;
    if (pointed.closest(".fields")) {
      const bytes = layer.querySelector(".bytes");
      lit = [...bytes.children].filter((run) => within(spanOf(run), span));
      const top = lit[0]?.offsetTop;
      if (top < bytes.scrollTop || top > bytes.scrollTop + bytes.clientHeight - 20) bytes.scrollTop = top - 20;
    } else {
      lit = [...layer.querySelectorAll(".fields > div")].filter((field) => within(span, spanOf(field)));
    }
    for (const element of [pointed, ...lit]) element.classList.add("lit");
  }
  document.addEventListener("pointerover", light);
  document.addEventListener("focusin", light);

  document.addEventListener("keydown", (event) => {
    if (event.key === "Escape" && document.querySelector(".frame:target")) location.hash = "closed";
  });

  // Paper cannot be unfolded.
  let folded = [];
  addEventListener("beforeprint", () => {
    folded = [...document.querySelectorAll("details:not([open])")];
    for (const each of folded) each.open = true;
  });
  addEventListener("afterprint", () => {
    for (const each of folded) each.open = false;
  });
})();
