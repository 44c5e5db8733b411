// The page of one night.
class NightPage {
  constructor(name, overview, state) {
    Object.assign(this, { name, overview, data: overview.viewer, night: overview.viewer.nights[0], spans: new Map() });
    if (!opened.has(name)) opened.set(name, new Stages(name, state, () => (page?.name === name ? page.draw() : showProblems())));
    this.stages = opened.get(name);
    this.stages.take(state);
    this.count = state.epochs.length;
    this.toReview = this.night.review ? epochsToReview(this.night, this.data.classes) : [];
    const kept = overview.channels.filter(({ name: channel }) => chosenChannels?.names.includes(channel));
    const isSameMontage = chosenChannels?.montage === String(overview.channels.map((channel) => channel.name));
    this.channels = (isSameMontage ? kept : overview.channels.filter((channel) => channel.isUsual)).map((channel) => channel.name);
  }

  // The label that a key sets: the class that holds its stage.
  labelOf(key) {
    const { classes } = this.overview;
    if (key === "u") return "UNSCORED";
    if (key === "4" && !("N4" in classes)) return undefined;
    return Object.keys(classes).find((name) => classes[name].includes(STAGE_OF_KEY[key]));
  }

  isDone(epoch) {
    const [stage, , isChecked] = this.stages.epochs[epoch];
    return isChecked || stage !== this.overview.original[epoch];
  }

  get isChecked() {
    return this.stages.epochs.every(([, , isChecked]) => isChecked);
  }

  // It goes round, so that none is missed. Without a model, every epoch is to be reviewed.
  nextToReview(direction = 1) {
    const all = this.night.review ? this.toReview.map(({ start }) => start) : [...Array(this.count).keys()];
    const inDoubt = [...this.stages.refused, ...this.stages.conflicts].sort((a, b) => a - b);
    const open = inDoubt.length ? inDoubt : all.filter((epoch) => !this.isDone(epoch));
    return direction > 0 ? open.find((epoch) => epoch > this.epoch) ?? open[0] : open.findLast((epoch) => epoch < this.epoch) ?? open.at(-1);
  }

  go(epoch = this.epoch) {
    this.epoch = Math.min(Math.max(Math.floor(epoch) || 0, 0), this.count - 1);
    this.draw();
  }

  press(key, isShifted) {
    const { stages, epoch } = this;
    const length = Number($("#window").value);
    const moves = { arrowleft: epoch - 1, arrowright: epoch + 1, pageup: epoch - length, pagedown: epoch + length, home: 0, end: this.count };
    const label = this.labelOf(key);
    const isEdit = label || ["a", "c", "z"].includes(key);
    // Nothing is scored unseen, or into a file that cannot take it.
    if (isEdit && (this.signalProblem || stages.saved.obstacle)) {
      if (stages.saved.obstacle) stages.refresh().then(() => this.draw());
      this.draw();
    } else if (label) {
      stages.change([epoch], ([, isArtifact]) => [label, isArtifact, true]);
      this.go(epoch + 1);
    } else if (key in moves) this.go(moves[key]);
    else if (key === "n") this.go(this.nextToReview(isShifted ? -1 : 1));
    else if (key === "z") this.go(stages.undo());
    else if (key === "a") stages.change([epoch], ([stage, isArtifact, isChecked]) => [stage, !isArtifact, isChecked]);
    else if (key === "c") this.checkNight(!this.isChecked);
    else if (key === "escape") stages.refused.clear();
    else if (key === "l") location.hash = "";
    else if ("+=-".includes(key)) $("#gain").selectedIndex = Math.min(Math.max($("#gain").selectedIndex + (key === "-" ? -1 : 1), 0), $("#gain").length - 1);
    else return false;
    if (key === "escape" || "ac+=-".includes(key)) this.draw();
    return true;
  }

  // An epoch that was confirmed by itself stays so, unless nothing else could take the night's check away.
  checkNight(isChecked) {
    const keepsOwn = isChecked || this.stages.epochs.some(([, , check]) => check === "night");
    const update = ([stage, isArtifact, check]) => [stage, isArtifact, (keepsOwn && check === true) || (isChecked && "night")];
    this.stages.change([...Array(this.count).keys()], update);
  }

  // A long window has the current epoch in its middle.
  spanAround(epoch) {
    const length = Number($("#window").value);
    const first = epoch - (length - 1) / 2;
    return { first, length, start: epochStart(this.night, first), seconds: EPOCH_S * length };
  }

  signalsAt(epoch) {
    const { start, seconds } = this.spanAround(epoch);
    const query = [["night", this.name], ["start", start], ["seconds", seconds], ["filters", $("#filters").value], ...this.channels.map((name) => ["channel", name])];
    const key = JSON.stringify(query);
    if (!this.channels.length) return Promise.resolve({ traces: [], overlays: [] });
    if (!this.spans.has(key)) {
      this.spans.set(key, ask("signals", query).then((signals) => {
        for (const trace of signals.traces) trace.samples = decodeSamples(trace.values);
        return signals;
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
        const signals = await this.signalsAt(this.epoch);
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
    for (const epoch of page === this ? [this.epoch + 1, this.nextToReview(), this.epoch + 2] : []) {
      if (epoch < this.count) this.signalsAt(epoch).catch(() => {});
    }
  }

  drawPaper(signals) {
    const { first, length, start, seconds } = this.spanAround(this.epoch);
    const paper = new Paper($("canvas"), signals, start, seconds);
    const inSight = Array.from({ length }, (_, at) => first + at).filter((epoch) => this.stages.epochs[epoch]);
    paper.grid(this.night);
    paper.epochs(inSight.map((epoch) => {
      const [stage, isArtifact] = this.stages.epochs[epoch];
      return { start: epochStart(this.night, epoch), text: `${epoch}: ${stage}`, isCurrent: epoch === this.epoch, isArtifact };
    }));
    paper.overlays(this.overview.overlayColours);
    signals.traces.forEach((trace, index) => paper.trace(trace, index, Number($("#gain").value), $("#filters").value !== "none"));
    Object.assign($("canvas").dataset, { night: this.name, epoch: this.epoch });
    $("canvas").style.opacity = 1;
  }

  // The stages in use, as a track that `NightDrawing` can draw.
  trackInUse() {
    const labels = this.stages.epochs.map(([stage]) => stage);
    const classes = [...new Set([...Object.keys(this.overview.classes), ...labels])].filter((name) => !["UNSCORED", "MOVEMENT"].includes(name));
    const runs = [];
    labels.forEach((label, epoch) => {
      if (label === labels[epoch - 1] && classes.includes(label)) runs.at(-1).stop++;
      else if (classes.includes(label)) runs.push({ index: classes.indexOf(label), start: epoch, stop: epoch + 1 });
    });
    const depth = (name) => ({ W: 0, R: 1 })[name] ?? 2;
    return { name: "in use", classes, order: classes.toSorted((a, b) => depth(a) - depth(b)), runs };
  }

  drawOverview() {
    const { night, data } = this;
    const drawing = this.drawing = new NightDrawing($("#overview"), 0, this.count, 9);
    const tracks = night.tracks.filter((track) => track.kind !== "state");
    // The stages that are being corrected are shown only where they differ, which saves a panel.
    const original = tracks.find((track) => track.kind === "predicted") ?? (this.overview.original.some((label) => label !== "UNSCORED") && tracks[0]);
    if (night.spectrogram) {
      drawing.top += 4;
      drawing.picture(night.spectrogram, 60, [10, 20].map((hz) => [`${hz} Hz`, (hz - 0.25) / data.topHz]));
    }
    for (const track of tracks.filter((other) => other !== original).slice(0, 3)) drawing.hypnogram(track, data.trackColours[track.kind]);
    const inUse = this.trackInUse();
    drawing.hypnogram({ ...inUse, name: original ? `in use (a dot shows the ${original.name} stage of a changed epoch)` : "in use" }, data.trackColours.corrected);
    this.overview.original.forEach((label, epoch) => {
      if (label === this.stages.epochs[epoch][0] || !inUse.order.includes(label)) return;
      const y = drawing.top - (inUse.order.length - inUse.order.indexOf(label) - 0.5) * drawing.line;
      drawing.add("circle", { cx: drawing.x(epoch + 0.5), cy: y, r: 1.8, fill: "#999" });
    });
    if (night.probabilities) {
      drawing.heading("Probabilities", undefined, data.classColours);
      drawing.picture(night.probabilities, 26, []);
    }
    const key = [["to review", "#48515b"], ["checked or changed", "#8fd3bd"], ["artefact", "#D55E00"]];
    const open = new Set(this.toReview.map(({ start }) => start));
    const states = this.stages.epochs.map(([, isArtifact], epoch) => (isArtifact ? 2 : this.isDone(epoch) ? 1 : open.has(epoch) ? 0 : -1));
    const runs = [];
    states.forEach((index, epoch) => (index === states[epoch - 1] ? runs.at(-1).stop++ : runs.push({ index, start: epoch, stop: epoch + 1 })));
    drawing.heading("Progress", undefined, key);
    drawing.strip(runs.filter((run) => run.index >= 0), (run) => [key[run.index][1], `${epochsInWords(run)}: ${key[run.index][0]}`]);
    const x = drawing.x(this.epoch + 0.5);
    drawing.add("line", { x1: x, x2: x, y1: 0, y2: drawing.top + 4, stroke: "#c00", "stroke-width": 1.5 });
    drawing.timeAxis(night, false);
  }

  draw() {
    const { night, epoch } = this;
    const start = epochStart(night, epoch);
    const done = this.toReview.filter(({ start: listed }) => this.isDone(listed)).length;
    const changed = this.stages.epochs.filter(([stage], at) => stage !== this.overview.original[at]).length;
    const opinions = night.tracks.map((track) => {
      const run = decode(track.runs).find((own) => own.start <= epoch && epoch < own.stop);
      return `${track.name}: ${run ? track.classes[run.index] : "none"}`;
    });
    const uncertain = this.toReview.find((listed) => listed.start === epoch);
    if (uncertain) opinions.unshift(`uncertain: ${uncertain.text.split(": ")[1]}`);
    $("#epoch").value = epoch;
    $("#count").textContent = `of 0 to ${this.count - 1}; the first is 0`;
    $("#clock").textContent = `${timeText(night, start)} to ${timeText(night, start + EPOCH_S)}${night.clock === null ? " after the start" : ""}`;
    $("#stage").textContent = this.stages.epochs[epoch][0];
    $("#opinions").title = $("#opinions").textContent = opinions.join(" · ");
    $("#progress").textContent = `${night.review ? `${done} of ${this.toReview.length} uncertain epochs done, ` : ""}${changed} changed`;
    $("#checked").checked = this.isChecked;
    $("#saved").textContent = this.stages.status[0];
    showProblems();
    // Browsers limit how often the address may change.
    clearTimeout(this.addressTimer);
    this.addressTimer = setTimeout(() => page === this && history.replaceState(null, "", addressOf(this.name, this.epoch)), 100);
    this.drawOverview();
    this.drawSignals();
  }

  chooseChannels(names) {
    const all = this.overview.channels.map((channel) => channel.name);
    this.channels = all.filter((name) => names.includes(name));
    chosenChannels = { names, montage: String(all) };
    for (const box of document.querySelectorAll("#channels input")) box.checked = names.includes(box.value);
    this.draw();
  }

  start(epoch) {
    const { night } = this;
    document.title = `${this.name} · sleepbatch review`;
    $("#night h1").textContent = this.name;
    $("#synthetic").hidden = !this.overview.isSynthetic;
    $("#verdict").textContent = night.verdict?.text ?? "";
    $("#verdict").dataset.trust = night.verdict?.trust ?? "";
    $("#command").textContent = this.overview.command;
    $("#channels ul").replaceChildren(...this.overview.channels.map(({ name }) => {
      const [item, label] = [create("li"), create("label", ` ${name}`)];
      label.prepend(create("input", "", { type: "checkbox", value: name, checked: this.channels.includes(name) }));
      item.append(label);
      return item;
    }));
    const labels = new Map([..."u4r321w"].map((key) => [this.labelOf(key), key]).filter(([label]) => label));
    $("#stage-keys").replaceChildren(...[..."w1234ru"].filter((key) => labels.get(this.labelOf(key)) === key).map((key) => {
      const button = create("button", ` ${this.labelOf(key).replace("UNSCORED", "unscored")}`);
      button.prepend(create("kbd", key.toUpperCase()));
      button.dataset.key = key;
      return button;
    }));
    this.go(epoch ?? night.window?.[0] ?? 0);
  }
}
