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
}

// Columns fade out at the edge and beside the pinned names, so that a number which is cut off is not taken for a whole one.
function showEdge(box) {
  box.classList.toggle("more", box.scrollWidth - box.scrollLeft - box.clientWidth > 1);
  box.classList.toggle("scrolled", box.scrollLeft > 0);
}

function watchEdge(box) {
  box.addEventListener("scroll", () => showEdge(box));
  // Measuring at once would lay out every long table before it is folded.
  const observer = new ResizeObserver(() => showEdge(box));
  for (const part of [box, box.firstElementChild]) observer.observe(part);
}

// One column stays in sight when a table scrolls sideways. Of the first columns of text, it is the one that
// tells the rows apart best: the measure, and not its group.
function pinNames(table) {
  const rows = [...table.tBodies[0].rows];
  const variety = (column) => new Set(rows.map((row) => row.cells[column].textContent)).size;
  const [first, ...others] = table.tHead.rows[0].cells;
  const isNamedFirst = "whole" in table.dataset || first.textContent === "Recording";
  let best = 0;
  for (const heading of isNamedFirst ? [] : others.slice(0, 2)) {
    if ("numeric" in heading.dataset) break;
    if (variety(heading.cellIndex) > variety(best)) best = heading.cellIndex;
  }
  for (const row of table.rows) row.cells[best].classList.add("name");
}

// A browser takes what lies under the pinned headings and names, or under the faded edge, for visible.
function uncover(box, focused) {
  const cell = focused.closest("th, td");
  if (!cell || !focused.matches(":focus-visible")) return;
  const [own, frame, corner] = [cell, box, box.querySelector("th.name")].map((part) => part.getBoundingClientRect());
  if (cell.matches("td")) box.scrollTop -= Math.max(corner.bottom - own.top, 0);
  if (cell.matches(".name")) return;
  const pinned = cell.matches(".name ~ *") ? corner.width : 0;
  const fade = 4 * parseFloat(getComputedStyle(document.documentElement).fontSize);
  box.scrollLeft += Math.min(Math.max(own.right + fade - frame.right, 0), own.left - frame.left - pinned - 1);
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
  pinNames(table);
  fold(table);
  watchEdge(box);
  box.addEventListener("focusin", (event) => uncover(box, event.target));
}
