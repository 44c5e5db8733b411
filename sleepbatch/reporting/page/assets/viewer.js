// The view of one night. `data` comes from page/viewer.py. Every panel shares one axis of time.
const EPOCHS_PER_HOUR = 120;
const LINE = 16;

// Read runs such as "a12c40": a letter for the class, then the number of epochs. "z" is no class.
function decode(text) {
  let start = 0;
  return [...text.matchAll(/([a-z])(\d+)/g)]
    .map(([, letter, length]) => ({ index: letter.charCodeAt(0) - 97, start, stop: (start += Number(length)) }))
    .filter((run) => run.index < 25);
}

// Draws panels from the top down. `from` and `to` are the epochs at the two ends of the axis.
class NightDrawing {
  constructor(svg, from, to) {
    Object.assign(this, { svg, from, to, top: 0, left: 68, width: Math.max(svg.clientWidth, 300) - 82 });
    svg.replaceChildren();
  }

  x(epoch) {
    const share = (Math.min(Math.max(epoch, this.from), this.to) - this.from) / (this.to - this.from);
    return this.left + this.width * share;
  }

  add(tag, attributes, text = "", parent = this.svg) {
    const element = parent.appendChild(document.createElementNS(this.svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.textContent = text;
    return element;
  }

  visible(runs) {
    return runs.filter((run) => run.stop > this.from && run.start < this.to);
  }

  // A panel's title, followed by a key of [name, colour] pairs that wraps on a narrow page.
  heading(text, colour = "#1b1f24", key = []) {
    this.top += LINE + 2;
    const title = this.add("text", { x: this.left, y: this.top, fill: colour, "font-weight": 600 }, text);
    let x = this.left + title.getComputedTextLength() + 12;
    for (const [name, fill] of key) {
      const label = this.add("text", {}, name);
      const width = label.getComputedTextLength() + 22;
      if (x + width > this.left + this.width + 10) [x, this.top] = [this.left, this.top + LINE];
      this.add("rect", { x, y: this.top - 9, width: 10, height: 10, fill });
      label.setAttribute("x", x + 13);
      label.setAttribute("y", this.top);
      x += width;
    }
    this.top += 5;
  }

  tick(text, y) {
    this.add("text", { x: this.left - 6, y: y + 4, "text-anchor": "end" }, text);
  }

  // The picture has one column of pixels for each epoch. Each tick is [label, share of the height].
  // Of a picture that holds several panels, one is shown.
  picture({ url, epochs, panels }, height, ticks, panel = 0) {
    const [x, y, viewBox] = [this.left, this.top, `${this.from} ${panel} ${this.to - this.from} 1`];
    const frame = this.add("svg", { x, y, width: this.width, height, viewBox, preserveAspectRatio: "none" });
    const image = this.add("image", { href: url, width: epochs, height: panels?.length ?? 1, preserveAspectRatio: "none" }, "", frame);
    image.addEventListener("error", () => {
      if (!frame.isConnected) return;
      frame.remove();
      this.add("text", { x, y: y + height / 2 }, "This picture needs the folder nights/ beside the page.");
    });
    for (const [label, share] of ticks) this.tick(label, y + height * (1 - share));
    this.top += height;
  }

  hypnogram(track, colour, window) {
    this.heading(track.kind === "position" ? "Body position" : `Stages, ${track.name}`, colour);
    const height = track.order.length * LINE;
    const y = (name) => this.top + (track.order.indexOf(name) + 0.5) * LINE;
    if (window) {
      const [x, end] = window.map((epoch) => this.x(epoch));
      this.add("rect", { x, y: this.top, width: end - x, height, fill: "#f1f5f9" });
    }
    for (const name of track.order) this.tick(name, y(name));
    const steps = this.visible(decode(track.runs)).map((run, at, runs) => (
      `${runs[at - 1]?.stop === run.start ? "L" : "M"}${this.x(run.start)} ${y(track.classes[run.index])}H${this.x(run.stop)}`));
    this.add("path", { class: "stages", d: steps.join(""), fill: "none", stroke: colour, "stroke-width": 1.3 });
    this.top += height;
  }

  // A bar with a box for each run. `style` gives a run's colour and the text that pointing at it shows.
  strip(runs, style) {
    this.add("rect", { x: this.left, y: this.top, width: this.width, height: 10, fill: "#f1f5f9" });
    for (const run of this.visible(runs)) {
      const [fill, text] = style(run);
      const width = Math.max(this.x(run.stop) - this.x(run.start), 1);
      this.add("title", {}, text, this.add("rect", { class: "mark", x: this.x(run.start), y: this.top, width, height: 10, fill }));
    }
    this.top += 10;
  }

  timeAxis() {
    const steps = [0.1, 0.25, 0.5, 1, 2, 3, 6, 12, 24, 48, 168];
    const hours = (this.to - this.from) / EPOCHS_PER_HOUR;
    const every = steps.find((step) => hours / step <= Math.min(this.width / 40, 14)) ?? steps.at(-1);
    for (let n = Math.ceil(this.from / EPOCHS_PER_HOUR / every); n * every * EPOCHS_PER_HOUR <= this.to; n++) {
      const x = this.x(n * every * EPOCHS_PER_HOUR);
      this.add("line", { x1: x, x2: x, y1: this.top + 2, y2: this.top + 7, stroke: "#48515b" });
      this.add("text", { x, y: this.top + 20, "text-anchor": "middle" }, String(Number((n * every).toFixed(2))));
    }
    const middle = { x: this.left + this.width / 2, y: this.top + 37, "text-anchor": "middle" };
    this.add("text", middle, "Hours from the start of the recording");
    this.svg.setAttribute("viewBox", `0 0 ${this.width + 82} ${this.top + 42}`);
  }
}

function epochsInWords({ start, stop }) {
  return stop - start > 1 ? `Epochs ${start} to ${stop - 1}` : `Epoch ${start}`;
}

// Each epoch to review, with the predicted stage and the model's second choice.
function epochsToReview(night, classes) {
  const predicted = decode(night.tracks.find((track) => track.kind === "predicted").runs);
  return decode(night.review).flatMap((run) => Array.from({ length: run.stop - run.start }, (_, at) => {
    const start = run.start + at;
    const first = classes[predicted.find((own) => own.stop > start).index];
    return { start, stop: start + 1, text: `Epoch ${start}: ${first}, or ${classes[run.index]}` };
  }));
}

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
    drawing.heading(panel.title);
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
  drawing.timeAxis();
}

function startViewer(viewer, data) {
  const parts = ["select", "input", "svg", ".caption", ".verdict", "details"];
  const [select, whole, svg, caption, verdict, details] = parts.map((part) => viewer.querySelector(part));
  const nightsTable = document.querySelector('[data-file="nights.csv"]');
  const nameOf = (row) => row.cells[0].textContent.trim();
  const rows = new Map([...nightsTable.tBodies[0].rows].map((row) => [nameOf(row), row]));

  function draw() {
    const night = data.nights[select.selectedIndex];
    const review = night.review ? epochsToReview(night, data.classes) : [];
    drawNight(svg, data, night, whole.checked ? [0, night.epochs] : night.shown, review);
    verdict.hidden = !night.verdict;
    verdict.dataset.trust = night.verdict?.trust ?? "";
    verdict.textContent = night.verdict?.text ?? "";
    details.hidden = !review.length;
    details.querySelector("summary").textContent = `Epochs to review (${review.length}), with the model's first and second choice`;
    details.querySelector("ul").replaceChildren(
      ...review.map((epoch) => Object.assign(document.createElement("li"), { textContent: epoch.text })));
    const headings = nightsTable.tHead.rows[0].cells;
    caption.textContent = [...(rows.get(night.name)?.cells ?? [])]
      .filter((cell) => cell.textContent.trim())
      .map((cell) => `${headings[cell.cellIndex].textContent}: ${cell.textContent.trim()}`).join(" · ");
  }

  const label = (night) => (night.verdict && night.verdict.trust !== "ok" ? `${night.name} (${night.verdict.trust})` : night.name);
  select.append(...data.nights.map((night) => new Option(label(night), night.name)));
  viewer.addEventListener("change", draw);
  window.addEventListener("resize", draw);
  for (const button of viewer.querySelectorAll("button")) {
    button.addEventListener("click", () => {
      select.selectedIndex = (select.selectedIndex + Number(button.dataset.step) + select.length) % select.length;
      draw();
    });
  }
  for (const body of document.querySelectorAll('[data-file="nights.csv"] tbody, [data-file="verdicts.csv"] tbody')) {
    body.addEventListener("click", (event) => {
      const index = data.nights.findIndex((night) => night.name === nameOf(event.target.closest("tr")));
      if (index < 0) return;
      select.selectedIndex = index;
      draw();
      viewer.scrollIntoView({ block: "start" });
    });
  }
  draw();
}

const viewer = document.getElementById("viewer");
if (viewer) startViewer(viewer, JSON.parse(document.getElementById("viewer-data").textContent));
