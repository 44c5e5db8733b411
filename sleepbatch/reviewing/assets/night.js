// The page of one night: where it stands, what the keys do to its stages, and when it is drawn.
const STAGE_OF_KEY = { w: "W", 0: "W", 1: "N1", 2: "N2", 3: "N3", 4: "N4", r: "R", 5: "R" };
const HIDDEN_STAGE = "?";
const MOST_SPANS_KEPT = 12;

class NightPage {
  constructor(name, overview, states) {
    const night = overview.viewer.nights[0];
    Object.assign(this, { name, overview, night, data: overview.viewer, spans: new Map(), places: [] });
    if (!opened.has(name)) {
      opened.set(name, new NightEdits(name, states, (time) => timeText(night, time), () => (page?.name === name ? page.draw() : showProblems())));
    }
    this.edits = opened.get(name);
    for (const file of this.edits.files) file.take(states[file.path]);
    [this.stages, this.events] = this.edits.files;
    this.count = this.stages.epochs.length;
    this.uncertain = night.review ? epochsToReview(night, this.data.classes) : null;
    this.montage = new Montage(overview.channels, (isNewWindow) => (isNewWindow ? this.fitWindow() : this.redraw()));
    this.review = new EventReview(this);
    this.pointer = new PaperPointer(this);
    this.wholeNight = new Overview(this);
  }

  get toReview() {
    return (!choices.isBlind && this.uncertain) || [];
  }

  colourOf(family) {
    return this.overview.colours[family] ?? this.overview.colours.other;
  }

  // The label that a key sets: the class that holds its stage.
  labelOf(key) {
    const { classes } = this.overview;
    if (key === "u") return "UNSCORED";
    if (key === "4" && !("N4" in classes)) return undefined;
    return Object.keys(classes).find((name) => classes[name].includes(STAGE_OF_KEY[key]));
  }

  // The check of a whole night leaves the model's stages as they are, so a blind scorer must not see those.
  isDone(epoch) {
    const [stage, , isChecked] = this.stages.epochs[epoch];
    return (choices.isBlind ? isChecked === true : isChecked) || stage !== this.overview.original[epoch];
  }

  stageShown(epoch) {
    return choices.isBlind && !this.isDone(epoch) ? HIDDEN_STAGE : this.stages.epochs[epoch][0];
  }

  get isChecked() {
    return this.stages.epochs.every(([, , isChecked]) => isChecked);
  }

  // Without a model, or blind to it, every epoch is to be reviewed.
  get openEpochs() {
    const all = this.uncertain && !choices.isBlind ? this.uncertain.map(({ start }) => start) : [...Array(this.count).keys()];
    const inDoubt = [...this.stages.refused, ...this.stages.conflicts].sort((a, b) => a - b);
    return inDoubt.length ? inDoubt : all.filter((epoch) => !this.isDone(epoch));
  }

  // It goes round, so that none is missed.
  nextToReview(direction = 1) {
    const open = this.openEpochs;
    return direction > 0 ? open.find((epoch) => epoch > this.epoch) ?? open[0] : open.findLast((epoch) => epoch < this.epoch) ?? open.at(-1);
  }

  // A stage key has moved on by itself, perhaps to the very epoch that N is to find.
  goToReview(direction) {
    const isHere = direction > 0 && this.arrivedBy === "stage" && this.openEpochs.includes(this.epoch);
    const next = isHere ? this.epoch : this.nextToReview(direction);
    if (next === undefined) return say("No epoch is left to review.");
    if (next === this.epoch) say(isHere ? "This epoch is the next to review." : "This is the only epoch left to review.");
    return this.go(next);
  }

  // `start` is that of the window, if that does not follow from the epoch.
  go(epoch = this.epoch, start = null) {
    this.epoch = Math.min(Math.max(Math.floor(epoch) || 0, 0), this.count - 1);
    Object.assign(this, { ownStart: start, arrivedBy: null });
    this.pointer.ruler = null;
    this.redraw();
  }

  epochAt(time) {
    return Math.floor((time - this.night.offset) / EPOCH_S);
  }

  // The window keeps to the epochs if the span then fits into it.
  placeOf(from, to) {
    const epoch = this.epochAt((from + to) / 2);
    const { start, seconds } = this.spanAround(epoch);
    const fits = seconds >= EPOCH_S && start <= from && to <= start + seconds;
    return { epoch, seconds, start: fits ? start : Math.round(from + to - seconds) / 2 };
  }

  goToSpan(from, to) {
    const { epoch, start } = this.placeOf(from, to);
    this.go(epoch, start);
  }

  // A window shorter than an epoch moves by its own length, so that no signal is passed over.
  goByWindow(direction) {
    const { start, seconds } = this.span;
    if (seconds >= EPOCH_S) return this.go(this.epoch + (direction * seconds) / EPOCH_S);
    const next = Math.min(Math.max(start + direction * seconds, this.night.offset), epochStart(this.night, this.count) - seconds);
    return this.go(this.epochAt(next + seconds / 2), next);
  }

  // Another window keeps the chosen event in sight.
  fitWindow() {
    const { mark } = this.places.find((place) => place.mark.id === this.review.selectedId) ?? {};
    if (mark) this.goToSpan(mark.start, mark.end);
    else this.go();
  }

  click(mark, time) {
    if (mark) return this.review.select(mark);
    this.review.selectedId = null;
    return this.span.seconds > EPOCH_S && this.go(this.epochAt(time), this.span.start);
  }

  // Nothing is scored unseen, or into a file that cannot take it.
  mayEdit(file) {
    if (file.saved.obstacle) file.refresh().then(this.edits.onUpdate);
    return !this.signalProblem && !file.saved.obstacle;
  }

  setStage(label) {
    const { epoch } = this;
    if (this.arrivedBy === "end") return say("The night has ended, so this key changed nothing. To set the last epoch again, press End first.");
    const wasOpen = this.openEpochs.length;
    this.stages.change([epoch], ([, isArtifact]) => [label, isArtifact, true]);
    this.go(epoch + 1);
    this.arrivedBy = epoch === this.epoch ? "end" : "stage";
    if (wasOpen && !this.openEpochs.length) say("No epoch is left to review.");
    else if (epoch === this.epoch) say("That was the last epoch of the night.");
    else if (this.span.seconds < EPOCH_S) say(`The stage holds for the whole epoch, but the window shows only ${this.span.seconds} s of it.`);
    return undefined;
  }

  // It goes to what was changed back, if that was a single epoch or event.
  undo() {
    const { file, changes } = this.edits.lastStep ?? {};
    if (!file) return say("There is nothing to undo.");
    if (file === this.events && choices.isBlind) return say("The last change was to an event, and events are hidden in blind mode.");
    if (!this.mayEdit(file)) return undefined;
    this.edits.undo();
    const [[key, , after]] = changes;
    if (file === this.stages) return this.go(changes.length === 1 ? key : this.epoch);
    if (this.events.byId.has(key)) return this.review.show(markOfEvent(this.events.byId.get(key)));
    return after.onset !== undefined && this.goToSpan(after.onset, after.onset + after.duration);
  }

  // An epoch that was confirmed by itself stays so, unless nothing else could take the night's check away.
  checkNight(isChecked) {
    if (choices.isBlind) return say("In blind mode this would confirm stages that you cannot see. The night is checked once you have set every epoch.");
    const keepsOwn = isChecked || this.stages.epochs.some(([, , check]) => check === "night");
    const update = ([stage, isArtifact, check]) => [stage, isArtifact, (keepsOwn && check === true) || (isChecked && "night")];
    return this.stages.change([...Array(this.count).keys()], update);
  }

  // What a key does, or nothing if it has no meaning.
  actionOf(key, isShifted) {
    const { stages, epoch } = this;
    const label = this.labelOf(key);
    const editing = (action) => () => this.mayEdit(stages) && action();
    const step = (direction) => () => (this.span.seconds < EPOCH_S ? this.goByWindow(direction) : this.go(epoch + direction));
    const gain = (direction) => () => remember({ gain: GAINS[GAINS.indexOf(choices.gain) + direction] ?? choices.gain });
    if (label) return editing(() => this.setStage(label));
    if (EVENT_KEYS.includes(key)) return () => this.review.press(key, isShifted);
    return {
      arrowleft: step(-1),
      arrowright: step(1),
      pageup: () => this.goByWindow(-1),
      pagedown: () => this.goByWindow(1),
      home: () => this.go(0),
      end: () => this.go(this.count),
      n: () => this.goToReview(isShifted ? -1 : 1),
      z: () => this.undo(),
      a: editing(() => stages.change([epoch], ([stage, isArtifact, isChecked]) => [stage, !isArtifact, isChecked])),
      c: editing(() => this.checkNight(!this.isChecked)),
      o: () => remember({ isFolded: !choices.isFolded }),
      l: () => { location.hash = ""; },
      "+": gain(1),
      "=": gain(1),
      "-": gain(-1),
      escape: () => {
        for (const file of this.edits.files) file.refused.clear();
        this.pointer.ruler = this.review.selectedId = null;
      },
    }[key];
  }

  // A long window has the current epoch in its middle.
  spanAround(epoch) {
    const { seconds } = this.montage;
    return { start: epochStart(this.night, epoch) - Math.max(seconds - EPOCH_S, 0) / 2, seconds };
  }

  get span() {
    const { start, seconds } = this.spanAround(this.epoch);
    return { start: this.ownStart ?? start, seconds };
  }

  signalsOf({ start, seconds }) {
    const { shown, bands } = this.montage;
    const query = [["night", this.name], ["start", start], ["seconds", seconds], ["filters", choices.filters], ["bands", JSON.stringify(bands)], ...shown.map((name) => ["channel", name])];
    const key = JSON.stringify(query);
    if (!shown.length) return Promise.resolve({ traces: [], overlays: [], start, seconds });
    if (!this.spans.has(key)) {
      this.spans.set(key, ask("signals", query).then((signals) => {
        for (const trace of signals.traces) trace.samples = decodeSamples(trace.values);
        return { ...signals, start, seconds };
      }, (error) => {
        this.spans.delete(key);
        throw error;
      }));
      if (this.spans.size > MOST_SPANS_KEPT) this.spans.delete(this.spans.keys().next().value);
    }
    return this.spans.get(key);
  }

  // Only one request is awaited at a time, so a key that is held down does not build up a queue.
  async drawSignals() {
    this.isOutdated = true;
    if (this.isDrawing) return;
    this.isDrawing = true;
    $("canvas").style.opacity = this.signalProblem ? 0 : 0.4;
    try {
      while (this.isOutdated && page === this) {
        this.isOutdated = false;
        const signals = await this.signalsOf(this.span);
        if (!this.isOutdated && page === this) this.drawPaper(signals);
      }
      this.signalProblem = "";
    } catch (error) {
      this.signalProblem = `The signal of epoch ${this.epoch} cannot be shown, so the keys change nothing. ${error.message}`;
      $("canvas").style.opacity = 0;
      setTimeout(() => page === this && this.signalProblem && this.drawSignals(), RETRY_MS);
    } finally {
      this.isDrawing = false;
      showProblems();
    }
    for (const span of page === this ? this.likelySpans : []) this.signalsOf(span).catch(() => {});
  }

  // Those that the next key may ask for.
  get likelySpans() {
    const { upcoming } = this.review;
    if (upcoming) return [this.placeOf(upcoming.start, upcoming.end)];
    return [this.epoch + 1, this.nextToReview(), this.epoch + 2].filter((epoch) => epoch < this.count).map((epoch) => this.spanAround(epoch));
  }

  drawPaper(signals = this.paper.signals) {
    const { start, seconds } = signals;
    const paper = this.paper = new Paper($("canvas"), signals, start, seconds);
    const [first, last] = [start + 1e-6, start + seconds - 1e-6].map((time) => this.epochAt(time));
    const inSight = Array.from({ length: last - first + 1 }, (_, at) => first + at).filter((epoch) => this.stages.epochs[epoch]);
    paper.grid(this.night);
    paper.epochs(inSight.map((epoch) => (
      { start: epochStart(this.night, epoch), text: `${epoch}: ${this.stageShown(epoch)}`, isCurrent: epoch === this.epoch, isArtifact: this.stages.epochs[epoch][1] })));
    this.places = drawMarks(paper, this.review.marksOn(paper), (family) => this.colourOf(family), this.review.selectedId);
    signals.traces.forEach((trace, index) => paper.trace(trace, index, this.montage.lookOf(trace.name).gain * (trace.hasFixedScale ? choices.gain : 1)));
    this.pointer.draw(paper);
    const hint = `Not all channels fit: scroll${choices.isFolded ? "" : ", or press O"}`;
    $("#below").textContent = paper.height > $("#paper").clientHeight ? hint : "";
    Object.assign($("canvas").dataset, { night: this.name, epoch: this.epoch });
    $("canvas").style.opacity = 1;
  }

  get opinions() {
    if (choices.isBlind) return ["Blind: only the stages that you have set are shown"];
    const uncertain = this.toReview.find((listed) => listed.start === this.epoch);
    const opinions = this.night.tracks.map((track) => {
      const run = decode(track.runs).find((own) => own.start <= this.epoch && this.epoch < own.stop);
      return `${track.name}: ${run ? track.classes[run.index] : "none"}`;
    });
    return uncertain ? [`uncertain: ${uncertain.text.split(": ")[1]}`, ...opinions] : opinions;
  }

  get progress() {
    if (choices.isBlind) return `${this.stages.epochs.filter((_, epoch) => this.isDone(epoch)).length} of ${this.count} epochs set`;
    const done = this.toReview.filter(({ start }) => this.isDone(start)).length;
    const changed = this.stages.epochs.filter(([stage], at) => stage !== this.overview.original[at]).length;
    return `${this.uncertain ? `${done} of ${this.uncertain.length} uncertain epochs done, ` : ""}${changed} changed`;
  }

  // However many things one key changes, the page is drawn once.
  redraw() {
    if (this.isDue) return;
    this.isDue = true;
    queueMicrotask(() => {
      this.isDue = false;
      if (page === this) this.draw();
    });
  }

  draw() {
    const { night, epoch } = this;
    const start = epochStart(night, epoch);
    const verdict = choices.isBlind ? undefined : night.verdict;
    $("#verdict").textContent = verdict?.text ?? "";
    $("#verdict").dataset.trust = verdict?.trust ?? "";
    // A save that ends must not wipe a number that is being typed.
    if (document.activeElement !== $("#epoch")) $("#epoch").value = epoch;
    $("#count").textContent = `of 0 to ${this.count - 1}; the first is 0`;
    $("#clock").textContent = `${timeText(night, start)} to ${timeText(night, start + EPOCH_S)}${night.clock === null ? " after the start" : ""}`;
    $("#stage").textContent = this.stageShown(epoch);
    $("#opinions").textContent = this.opinions.join(" · ");
    $("#progress").textContent = this.progress;
    $("#checked").checked = this.isChecked;
    $("#saved").textContent = this.edits.word;
    showChoices();
    showProblems();
    // Browsers limit how often the address may change.
    clearTimeout(this.addressTimer);
    this.addressTimer = setTimeout(() => page === this && history.replaceState(null, "", addressOf(this.name, this.epoch)), 100);
    this.review.drawBar();
    this.wholeNight.update();
    this.drawSignals();
  }

  start(epoch) {
    document.title = `${this.name} · sleepbatch review`;
    $("#night h1").textContent = this.name;
    $("#synthetic").hidden = !this.overview.isSynthetic;
    $("#command").textContent = this.overview.command;
    this.montage.fillPanel();
    this.montage.fillDerivations();
    const labels = new Map([..."u4r321w"].map((key) => [this.labelOf(key), key]).filter(([label]) => label));
    $("#stage-keys").replaceChildren(...[..."w1234ru"].filter((key) => labels.get(this.labelOf(key)) === key).map((key) => {
      const button = create("button", ` ${this.labelOf(key).replace("UNSCORED", "unscored")}`);
      button.prepend(create("kbd", key.toUpperCase()));
      button.dataset.key = key;
      return button;
    }));
    // The night's window may follow from the model's stages.
    this.go(epoch ?? (choices.isBlind ? 0 : this.night.window?.[0]) ?? 0);
  }
}
