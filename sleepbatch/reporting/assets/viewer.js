// The view of one night in the report, and the ways to choose that night.
function drawNight(svg, data, night, [from, to], review) {
  const drawing = new NightDrawing(svg, from, to);
  if (night.spectrogram) {
    drawing.heading(`Spectrogram of ${night.marks[0][0]} (Hz)`);
    drawing.picture(night.spectrogram, 150, [5, 10, 15, 20].map((hz) => [hz, (hz - 0.25) / data.topHz]));
  }
  for (const track of night.tracks) drawing.hypnogram(track, data.trackColours[track.kind], night.window);
  if (night.probabilities) {
    drawing.heading("Probabilities", undefined, data.classColours);
    drawing.picture(night.probabilities, 70, [["0", 0.05], ["1", 0.95]]);
  }
  for (const [index, panel] of (night.measures?.panels ?? []).entries()) {
    drawing.heading(panel.title, undefined, panel.key);
    drawing.picture(night.measures, panel.height, panel.ticks, index);
  }
  for (const [channel, code] of night.marks) {
    const runs = drawing.visible(decode(code));
    const key = data.markColours.filter((_, index) => runs.some((run) => run.index === index));
    drawing.heading(`Bad signal in ${channel}${runs.length ? "" : ": none"}`, undefined, key);
    drawing.strip(runs, (run) => [data.markColours[run.index][1], `${epochsInWords(run)}: ${data.markColours[run.index][0]}`]);
  }
  if (night.review) {
    drawing.heading("Epochs to review");
    drawing.strip(review, (epoch) => ["#48515b", epoch.text]);
  }
  drawing.timeAxis(night);
  // What was drawn for a phone must not be blown up to the width of a printed page.
  svg.style.setProperty("--drawn-width", `${svg.viewBox.baseVal.width}px`);
}

function element(tag, textContent, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent }, properties);
}

function nameOf(row) {
  return row.cells[0].textContent.trim();
}

class NightViewer {
  constructor(root, data) {
    this.data = data;
    this.part = (selector) => root.querySelector(selector);
    this.root = root;
    this.nights = new Map(data.nights.map((night) => [night.name, night]));
    this.table = document.querySelector('[data-file="nights.csv"]');
    this.rows = new Map([...this.table.tBodies[0].rows].map((row) => [nameOf(row), row]));
    this.finder = new NightSearch(this.nights.keys(), this.rows);
    this.found = new Set(this.nights.keys());
    this.flagColumns = [...this.table.tHead.rows[0].cells]
      .filter((heading) => ["Flagged because", "Signal faults"].includes(heading.textContent)).map((heading) => heading.cellIndex);
    // This stands above the table, so that a printed page also says which rows it lacks.
    this.selection = element("p", "", { id: "selection", className: "caution", hidden: true });
    this.table.parentElement.before(this.selection);
    // Previous and Next follow the table from which a night was last opened.
    this.leadingTable = this.table;
    this.name = data.nights[0].name;
  }

  static address(name) {
    return `#night=${encodeURIComponent(name)}`;
  }

  isFlagged(name) {
    const hasReason = this.flagColumns.some((column) => this.rows.get(name)?.cells[column].textContent.trim());
    return hasReason || (this.nights.get(name)?.verdict?.trust ?? "ok") !== "ok";
  }

  // The nights that the search leaves, in the table's order. A very long table lacks the last ones.
  order() {
    const names = new Set([...[...this.leadingTable.tBodies[0].rows].map(nameOf), ...this.nights.keys()]);
    return [...names].filter((name) => this.nights.has(name) && this.found.has(name));
  }

  // Hide the rows that do not match, and say so.
  filter() {
    const [text, isFlagged] = [this.part("#search").value.trim(), this.part("#flagged").checked];
    this.leadingTable = this.table;
    this.found = new Set(this.finder.find(text).filter((name) => !isFlagged || this.isFlagged(name)));
    for (const [name, row] of this.rows) row.hidden = !this.found.has(name);
    fold(this.table);
    const count = (part, all) => `${part.toLocaleString("en")} of ${all.toLocaleString("en")} nights`;
    const left = this.order().length;
    this.part("output").textContent = left < this.nights.size ? count(left, this.nights.size) : "";
    const shown = [...this.rows.values()].filter((row) => !row.hidden).length;
    const rules = [text && `match "${text}"`, isFlagged && "are flagged"].filter(Boolean).join(" and ");
    this.selection.hidden = shown === this.rows.size;
    this.selection.textContent = `This table shows only ${count(shown, this.rows.size)}: those that ${rules}.`;
  }

  search() {
    this.filter();
    const found = this.order();
    if (found.length && !found.includes(this.name)) {
      this.name = found[0];
      history.replaceState(null, "", NightViewer.address(this.name));
    }
    this.draw();
  }

  open(name) {
    if (location.hash !== NightViewer.address(name)) history.pushState(null, "", NightViewer.address(name));
    this.name = name;
    this.draw();
  }

  hasOtherNight() {
    return this.order().some((name) => name !== this.name);
  }

  step(by) {
    // A search for one night has done its job, so the next night is that night's neighbour in the table.
    if (!this.hasOtherNight()) {
      this.part("#search").value = "";
      this.filter();
    }
    const names = this.order();
    const at = names.indexOf(this.name);
    this.open(names.at(at < 0 ? 0 : (at + by) % names.length) ?? this.name);
  }

  // The address decides which night is shown, so Back, Forward, a reload and a link all agree.
  followAddress() {
    const name = new URLSearchParams(location.hash.slice(1)).get("night");
    if (this.nights.has(name)) this.name = name;
    else if (!location.hash) this.name = this.data.nights[0].name;
    this.draw();
    if (name === null) return;
    this.root.scrollIntoView();
    if (!this.nights.has(name)) this.part("output").textContent = `This report has no night named ${name}.`;
  }

  drawFacts() {
    const headings = this.table.tHead.rows[0].cells;
    const facts = this.rows.has(this.name)
      ? [...this.rows.get(this.name).cells].map((cell) => [headings[cell.cellIndex], cell].map((own) => own.textContent.trim()))
      : [["Recording", this.name], ["Statistics", "Only in nights.csv, because the table is cut short"]];
    this.part("dl").replaceChildren(...facts.filter(([, value]) => value).map(([term, value]) => {
      const fact = element("div", "", { className: value.length > 24 ? "long" : "" });
      fact.append(element("dt", term), element("dd", value));
      return fact;
    }));
  }

  drawControls() {
    const label = ({ name, verdict }) => (verdict && verdict.trust !== "ok" ? `${name} (${verdict.trust})` : name);
    const [names, list] = [[...new Set([...this.order(), this.name])], this.part("select")];
    // Thousands of options take a while to make, so they stay until the search or the order changes.
    if (names.length !== this.listed?.length || names.some((name, at) => name !== this.listed[at])) {
      list.replaceChildren(...names.map((name) => new Option(label(this.nights.get(name)), name)));
      this.listed = names;
    }
    list.value = this.name;
    for (const button of this.root.querySelectorAll("[data-step]")) button.disabled = names.length < 2 && !this.part("#search").value;
    this.part("#address").href = NightViewer.address(this.name);
    for (const [name, row] of this.rows) row.classList.toggle("current", name === this.name);
  }

  draw() {
    const night = this.nights.get(this.name);
    this.drawControls();
    const review = night.review ? epochsToReview(night, this.data.classes) : [];
    drawNight(this.part("svg"), this.data, night, this.part("#whole").checked ? [0, night.epochs] : night.shown, review);
    Object.assign(this.part(".verdict"), { hidden: !night.verdict, textContent: night.verdict?.text ?? "" });
    this.part(".verdict").dataset.trust = night.verdict?.trust ?? "";
    this.part("details").hidden = !review.length;
    this.part("summary").textContent = `Epochs to review (${review.length}), counted from 0, with the model's first and second choice`;
    this.part("ul").replaceChildren(...review.map((epoch) => {
      const item = element("li", epoch.text);
      item.dataset.time = timeText(night, epochStart(night, epoch.start));
      return item;
    }));
    this.drawFacts();
  }

  linkRowsOf(table) {
    const open = (row) => {
      // A click that selects text must not move the page.
      if (!getSelection().isCollapsed && row.contains(getSelection().anchorNode)) return;
      this.leadingTable = table;
      this.open(nameOf(row));
      this.root.scrollIntoView();
      this.part("select").focus({ preventScroll: true });
    };
    for (const row of table.tBodies[0].rows) {
      if (!this.nights.has(nameOf(row))) continue;
      row.cells[0].replaceChildren(element("a", nameOf(row), { href: NightViewer.address(nameOf(row)), draggable: false }));
      let waiting;
      row.addEventListener("mousedown", () => clearTimeout(waiting));
      row.addEventListener("click", (event) => {
        if (event.ctrlKey || event.metaKey || event.shiftKey) return;
        event.preventDefault();
        if (row.cells[0].contains(event.target)) open(row);
        // The first click of a double click, which selects a word, looks like any other.
        else if (event.detail === 1) waiting = setTimeout(open, 400, row);
      });
    }
  }

  start() {
    for (const table of document.querySelectorAll("table")) {
      if (table.tHead.rows[0].cells[0].textContent === "Recording") this.linkRowsOf(table);
    }
    this.table.addEventListener("sorted", () => this.search());
    for (const id of ["#search", "#flagged"]) this.part(id).addEventListener("input", () => this.search());
    this.part("select").addEventListener("change", (event) => this.open(event.target.value));
    this.part("#whole").addEventListener("change", () => this.draw());
    for (const button of this.root.querySelectorAll("[data-step]")) {
      button.addEventListener("click", () => this.step(Number(button.dataset.step)));
    }
    window.addEventListener("resize", () => this.draw());
    window.addEventListener("popstate", () => this.followAddress());
    // The figures above have their heights only once they are loaded.
    window.addEventListener("load", () => location.hash.startsWith("#night=") && this.root.scrollIntoView());
    this.followAddress();
  }
}

const viewer = document.getElementById("viewer");
if (viewer) new NightViewer(viewer, JSON.parse(document.getElementById("viewer-data").textContent)).start();
