"use strict";

// Sort a table by the column of this heading. A second click reverses the order. Empty cells come last.
function sortBy(heading) {
  const table = heading.closest("table");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const numeric = "numeric" in heading.dataset;
  const compare = numeric ? (a, b) => a - b : new Intl.Collator("en", { numeric: true }).compare;
  const rows = [...table.tBodies[0].rows].map((row) => {
    const text = row.cells[heading.cellIndex].textContent.trim();
    return { row, empty: text === "", key: numeric ? parseFloat(text.replace(/[,<]/g, "")) : text };
  });
  rows.sort((a, b) => a.empty - b.empty || (a.empty ? 0 : sign * compare(a.key, b.key)));
  table.tBodies[0].replaceChildren(...rows.map((item) => item.row));
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  fold(table);
  table.dispatchEvent(new Event("sorted"));
}

// A long table shows its first 15 rows until the reader asks for all. It always prints whole.
function fold(table) {
  const rows = [...table.tBodies[0].rows].filter((row) => !row.hidden);
  const button = table.parentElement.nextElementSibling;
  const isLong = rows.length > 20 && !("whole" in table.dataset);
  const isFolded = isLong && button.ariaExpanded !== "true";
  rows.forEach((row, index) => row.classList.toggle("folded", isFolded && index >= 15));
  button.hidden = !isLong;
  button.textContent = isFolded ? `Show all ${rows.length.toLocaleString("en")} rows` : "Show the first 15 rows";
  showEdge(table.parentElement);
}

// Columns beyond the edge fade out, so that a number which is cut off is not taken for a whole one.
function showEdge(box) {
  box.classList.toggle("more", box.scrollWidth - box.scrollLeft - box.clientWidth > 1);
}

// A heading is no <button>, because browsers leave those out when they repeat it on a printed page.
for (const heading of document.querySelectorAll("th [role=button]")) {
  heading.addEventListener("click", () => sortBy(heading.parentElement));
  heading.addEventListener("keydown", (event) => {
    if (!["Enter", " "].includes(event.key)) return;
    event.preventDefault();
    sortBy(heading.parentElement);
  });
}
for (const table of document.querySelectorAll("table")) {
  const box = table.parentElement;
  const button = Object.assign(document.createElement("button"), { className: "unfold", ariaExpanded: "false" });
  button.addEventListener("click", () => {
    button.ariaExpanded = String(button.ariaExpanded !== "true");
    fold(table);
  });
  box.after(button);
  fold(table);
  box.addEventListener("scroll", () => showEdge(box));
  new ResizeObserver(() => showEdge(box)).observe(box);
}
// The page is often shared without its folder, so each link saves the figure that is embedded in the page.
for (const link of document.querySelectorAll("a.save")) link.href = link.closest("figure").querySelector("img").src;
