// The whole night, above the paper. In blind mode it has only the signals and the person's own stages.
const PROGRESS_KEY = [["to review", "#48515b"], ["checked or changed", "#8fd3bd"], ["artefact", "#D55E00"]];
const SPO2_HEIGHT = 36;
const OVERVIEW_DELAY_MS = 120;

// The runs of equal indices, without those of -1.
function runsOf(indices) {
  const runs = [];
  indices.forEach((index, epoch) => (index === indices[epoch - 1] ? runs.at(-1).stop++ : runs.push({ index, start: epoch, stop: epoch + 1 })));
  return runs.filter((run) => run.index >= 0);
}

// The stages in use, as a track that `NightDrawing` can draw.
function trackInUse(page) {
  const labels = page.stages.epochs.map((_, epoch) => page.stageShown(epoch));
  const classes = [...new Set([...Object.keys(page.overview.classes), ...labels])].filter((name) => !["UNSCORED", "MOVEMENT", HIDDEN_STAGE].includes(name));
  const depth = (name) => ({ W: 0, R: 1 })[name] ?? 2;
  return { classes, order: classes.toSorted((a, b) => depth(a) - depth(b)), runs: runsOf(labels.map((label) => classes.indexOf(label))) };
}

function drawStages(drawing, page) {
  const { night, data, overview, stages } = page;
  const inUse = trackInUse(page);
  if (choices.isBlind) return drawing.hypnogram({ ...inUse, name: "only those that you have set" }, data.trackColours.corrected);
  const tracks = night.tracks.filter((track) => track.kind !== "state");
  if (!tracks.length && !inUse.runs.length) return undefined;
  // The stages that are being corrected are shown only where they differ, which saves a panel.
  const original = tracks.find((track) => track.kind === "predicted") ?? (overview.original.some((label) => label !== "UNSCORED") && tracks[0]);
  for (const track of tracks.filter((other) => other !== original).slice(0, 3)) drawing.hypnogram(track, data.trackColours[track.kind]);
  drawing.hypnogram({ ...inUse, name: original ? `in use (a dot shows the ${original.name} stage of a changed epoch)` : "in use" }, data.trackColours.corrected);
  overview.original.forEach((label, epoch) => {
    if (label === stages.epochs[epoch][0] || !inUse.order.includes(label)) return;
    const y = drawing.top - (inUse.order.length - inUse.order.indexOf(label) - 0.5) * drawing.line;
    drawing.add("circle", { cx: drawing.x(epoch + 0.5), cy: y, r: 1.8, fill: "#999" });
  });
  if (!night.probabilities) return undefined;
  drawing.heading("Probabilities", undefined, data.classColours);
  return drawing.picture(night.probabilities, 20, []);
}

// A row for each kind. An event that still waits for its check has half the height. One path for each
// family is much quicker than an element for each event.
function drawEvents(drawing, page) {
  const rows = page.review.rows.map((marks) => marks.filter((mark) => mark.status !== "rejected")).filter((marks) => marks.length);
  if (!rows.length) return;
  const families = (marks) => [...new Set(marks.map((mark) => mark.family))];
  const x = (seconds) => drawing.x((seconds - page.night.offset) / EPOCH_S);
  drawing.heading("Events", undefined, families(rows.flat()).sort().map((family) => [familyInWords(family), page.colourOf(family)]));
  for (const marks of rows) {
    const { top } = drawing;
    drawing.strip([]);
    for (const family of families(marks)) {
      const boxes = marks.filter((mark) => mark.family === family).map(({ start, end, status }) => {
        const width = Math.max(x(end) - x(start), 1).toFixed(1);
        return `M${x(start).toFixed(1)} ${top + 10}h${width}v${status === "unchecked" ? -6 : -10}h-${width}z`;
      });
      drawing.add("path", { class: "events", d: boxes.join(""), fill: page.colourOf(family) });
    }
    drawing.top += 1;
  }
}

function drawSpo2(drawing, { lowest, highest, ticks }) {
  const top = drawing.top += 7;
  const y = (value) => top + (SPO2_HEIGHT * (100 - Math.min(Math.max(value, ticks[0]), 100))) / (100 - ticks[0]);
  for (const tick of ticks) {
    drawing.add("line", { x1: drawing.left, x2: drawing.left + drawing.width, y1: y(tick), y2: y(tick), stroke: "#d5dae0" });
    if (ticks.length < 5 || tick % 20 === 0) drawing.tick(tick === 100 ? "SpO2 100" : tick, y(tick));
  }
  const bars = lowest.map((low, epoch) => (low === null ? "" : `M${drawing.x(epoch + 0.5).toFixed(1)} ${(y(low) + 0.5).toFixed(1)}V${(y(highest[epoch]) - 0.5).toFixed(1)}`));
  drawing.add("path", { class: "spo2", d: bars.join(""), stroke: "#48515b", "stroke-width": Math.max(drawing.width / lowest.length, 1) });
  drawing.top += SPO2_HEIGHT;
}

function drawProgress(drawing, page) {
  const open = new Set(page.toReview.map(({ start }) => start));
  const runs = runsOf(page.stages.epochs.map(([, isArtifact], epoch) => (isArtifact ? 2 : page.isDone(epoch) ? 1 : open.has(epoch) ? 0 : -1)));
  drawing.heading("Progress", undefined, PROGRESS_KEY.slice(open.size ? 0 : 1));
  drawing.strip(runs, (run) => [PROGRESS_KEY[run.index][1], `${epochsInWords(run)}: ${PROGRESS_KEY[run.index][0]}`]);
}

// Drawing it takes longer than an epoch, so a move only shifts its line, and an edit shows after the signal.
class Overview {
  constructor(page) {
    this.page = page;
  }

  draw() {
    const { page } = this;
    const { night, data, overview } = page;
    const drawing = this.drawing = new NightDrawing($("#overview"), 0, page.count, 9);
    if (night.spectrogram) {
      drawing.top += 4;
      drawing.picture(night.spectrogram, innerHeight < 850 ? 40 : 60, [10, 20].map((hz) => [`${hz} Hz`, (hz - 0.25) / data.topHz]));
    }
    drawStages(drawing, page);
    drawEvents(drawing, page);
    if (overview.spo2) drawSpo2(drawing, overview.spo2);
    drawProgress(drawing, page);
    this.line = drawing.add("line", { y1: 0, y2: drawing.top + 4, stroke: "#c00", "stroke-width": 1.5 });
    drawing.timeAxis(night, false);
    this.moveLine();
  }

  moveLine() {
    for (const end of ["x1", "x2"]) this.line.setAttribute(end, this.drawing.x(this.page.epoch + 0.5));
  }

  // An edit may add a row, which leaves the paper less room.
  drawEdits() {
    const { top } = this.drawing;
    this.timer = null;
    if (page !== this.page || choices.isFolded) return;
    this.draw();
    if (this.drawing.top !== top) page.redraw();
  }

  update() {
    const { stages, events, review } = this.page;
    const layout = String([choices.isFolded, choices.isBlind, innerWidth, innerHeight, review.kind, review.list.marks.length]);
    const edits = JSON.stringify([stages.epochs, ...events.byId.values()]);
    const [isNewLayout, isEdited] = [layout !== this.layout, edits !== this.edits];
    Object.assign(this, { layout, edits });
    if (choices.isFolded) return;
    if (isNewLayout) this.draw();
    else this.moveLine();
    if (isEdited && !isNewLayout) this.timer ??= setTimeout(() => this.drawEdits(), OVERVIEW_DELAY_MS);
  }
}
