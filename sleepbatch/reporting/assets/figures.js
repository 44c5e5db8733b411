// The share of a figure's width that lies left of its plot, where the rows are named. 0 if it has several plots.
function shareOfLabels(image) {
  const svg = new DOMParser().parseFromString(atob(image.src.split(",")[1]), "image/svg+xml").documentElement;
  const plots = svg.querySelectorAll('[id^="axes_"]');
  // matplotlib draws a plot's background first, from its left edge.
  const edge = plots.length === 1 && plots[0].querySelector("path")?.getAttribute("d").match(/^M\s*([\d.]+)/);
  return edge ? Number(edge[1]) / parseFloat(svg.getAttribute("width")) : 0;
}

// A figure that would be too small to read scrolls sideways. A copy of its labels then stays in sight.
function pinLabels(box) {
  const image = box.querySelector("img");
  const labels = Object.assign(document.createElement("span"), { className: "labels" });
  Object.assign(labels.style, { width: `${100 * shareOfLabels(image)}%`, backgroundImage: `url("${image.src}")` });
  image.after(labels);
}

for (const box of document.querySelectorAll("figure > div")) {
  watchEdge(box);
  box.addEventListener("scroll", () => pinLabels(box), { once: true });
}
// The page is often shared without its folder, so each link saves the figure that is embedded in the page.
for (const link of document.querySelectorAll("a.save")) link.href = link.closest("figure").querySelector("img").src;
