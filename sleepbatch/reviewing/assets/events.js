// Stepping through a night's events, kind by kind, and editing those of the kinds in `Events`.
// The other kinds, such as spindles, are only listed. All of them are marks, as in marks.js.
const END_OF_KEY = { s: ["start", -1], d: ["start", 1], f: ["end", -1], g: ["end", 1] };
const EVENT_KEYS = ["e", "k", "y", "x", "delete", "i", "t", "v", ...Object.keys(END_OF_KEY)];
const SOURCE_OF_ORIGIN = { scorer: "scored", model: "detected" };
const ORIGIN_IN_WORDS = { scorer: "scored", model: "detected", added: "added" };
// How long a new event is, and by how much a key moves an end.
const USUAL_S = { breathing: [10, 1], arousals: [3, 0.5], limbs: [1, 0.25] };
const SHORTEST_S = 0.25;
const BREATHS_AROUND_S = 90;
const CHANNELS_OF_KIND = { breathing: ["airflow", "effort"], arousals: ["eeg"], limbs: ["legs", "unplaced_emg"] };

function inOrder(a, b) {
  return a.start - b.start || (a.id < b.id ? -1 : Number(a.id > b.id));
}

function toHundredths(seconds) {
  return Math.round(seconds * 100) / 100;
}

class EventReview {
  constructor(page) {
    Object.assign(this, { page, events: page.events, selectedId: null, lists: new Map(), lastType: {} });
    const edited = this.edited;
    const withEvents = Object.keys(this.events.kinds).find((kind) => edited.some((mark) => mark.kind === kind));
    const keys = this.kinds.map(({ key }) => key);
    this.kind = withEvents ?? keys.find((key) => key === "detected spindle") ?? keys[0];
  }

  get edited() {
    return [...this.events.byId.values()].map(markOfEvent).sort(inOrder);
  }

  // Tells the overlays that stand for events of the file, which are drawn from there with their edits.
  get isInFile() {
    const { kinds, byId } = this.events;
    const sources = new Set([...byId.values()].map(({ kind, origin }) => `${kind} ${SOURCE_OF_ORIGIN[origin]}`));
    return (source, family) => Object.keys(kinds).some((kind) => sources.has(`${kind} ${source}`) && kinds[kind].types.includes(family));
  }

  get kinds() {
    const { isInFile } = this;
    const listed = this.page.overview.listed.filter(({ kind, family }) => !isInFile(kind, family));
    return [
      ...Object.entries(this.events.kinds).map(([key, { label }]) => ({ key, label })),
      ...listed.map(({ kind, family }) => ({ key: `${kind} ${family}`, label: `${familyInWords(family)} (${kind})`, query: [["kind", kind], ["family", family]] })),
    ];
  }

  get isEditable() {
    return this.kind in this.events.kinds;
  }

  // The marks of a listed kind depend on the channels that are shown. They are fetched when first needed.
  get list() {
    const { query } = this.kinds.find(({ key }) => key === this.kind) ?? {};
    if (!query) return { marks: [] };
    const whole = [["night", this.page.name], ...query, ...this.page.montage.shown.map((name) => ["channel", name])];
    const key = JSON.stringify(whole);
    if (!this.lists.has(key)) {
      const list = { marks: [] };
      list.loading = ask("listed", whole).then(({ overlays }) => {
        Object.assign(list, { marks: overlays.map(markOfOverlay).sort(inOrder), loading: null });
        if (page === this.page) page.draw();
      }, (error) => {
        say(error.message);
        list.loading = null;
        setTimeout(() => this.lists.delete(key), RETRY_MS);
      });
      this.lists.set(key, list);
    }
    return this.lists.get(key);
  }

  get marks() {
    return this.isEditable ? this.edited.filter((mark) => mark.kind === this.kind) : this.list.marks;
  }

  // For the overview.
  get rows() {
    if (choices.isBlind) return [];
    const { edited } = this;
    return [...Object.keys(this.events.kinds).map((kind) => edited.filter((mark) => mark.kind === kind)), this.list.marks];
  }

  // No key may change an event that is out of sight.
  get selected() {
    const { start, seconds } = this.page.span;
    const mark = choices.isBlind || this.selectedId === null ? undefined : this.marks.find(({ id }) => id === this.selectedId);
    return mark && mark.end >= start && mark.start <= start + seconds ? mark : undefined;
  }

  // What the paper shows, the most important first.
  marksOn({ signals, start, seconds }) {
    if (choices.isBlind) return [];
    const { isInFile } = this;
    const names = ["", ...signals.traces.map((trace) => trace.name)];
    const others = signals.overlays.filter(({ kind, family, channel }) => names.includes(channel) && !isInFile(kind, family)).map(markOfOverlay);
    const rank = (mark) => [mark.status, `${mark.source} ${mark.family}` === this.kind, mark.detail, true].findIndex(Boolean);
    return [...this.edited.filter((mark) => mark.end >= start && mark.start < start + seconds), ...others].sort((a, b) => rank(a) - rank(b) || inOrder(a, b));
  }

  // The one that a key will most likely ask for next.
  get upcoming() {
    const { selected } = this;
    return selected && this.marks.find((mark) => inOrder(mark, selected) > 0);
  }

  chooseKind(kind) {
    Object.assign(this, { kind, selectedId: null });
  }

  select(mark) {
    const kind = mark.kind ?? `${mark.source} ${mark.family}`;
    if (this.kinds.some(({ key }) => key === kind)) Object.assign(this, { kind, selectedId: mark.id });
  }

  // Bring the mark into sight, with the channels that it is judged from.
  show(mark) {
    const { montage } = this.page;
    const wanted = CHANNELS_OF_KIND[mark.kind] ?? [];
    const missing = montage.ofKinds(wanted, montage.shown).length ? [] : montage.ofKinds(wanted).slice(0, 3);
    if (mark.channel && !montage.shown.includes(mark.channel) && montage.find(mark.channel)) missing.push(mark.channel);
    if (missing.length && mark.kind === "breathing") montage.choosePreset("breathing");
    else if (missing.length) montage.choose([...montage.shown, ...missing]);
    this.widenFor(mark);
    this.select(mark);
    this.page.goToSpan(mark.start, mark.end);
  }

  // The first apnea also gets room for the breaths before it. After that, the person's own window is kept if it can be.
  widenFor(mark) {
    const { montage } = this.page;
    const needed = mark.end - mark.start + (mark.kind === "breathing" && !this.hasShownBreathing ? BREATHS_AROUND_S : 0);
    const seconds = WINDOWS_S.find((own) => own >= needed);
    if (seconds > montage.seconds) montage.choose(montage.shown, seconds);
    this.hasShownBreathing ||= mark.kind === "breathing";
  }

  // Without a chosen event, it starts from the current epoch. An event that was not saved comes first.
  step(direction) {
    if (this.list.loading) return this.list.loading.then(() => page === this.page && this.step(direction));
    const { marks, selected } = this;
    const refused = this.edited.find(({ id }) => this.events.refused.has(id) && id !== selected?.id);
    const from = Math.max(epochStart(this.page.night, this.page.epoch), this.page.span.start);
    const isLater = (mark) => (selected ? inOrder(mark, selected) > 0 : mark.end > from);
    const next = refused ?? (direction > 0 ? marks.find(isLater) : marks.findLast((mark) => !isLater(mark) && mark.id !== selected?.id));
    if (next) return this.show(next);
    return say(marks.length ? `There is no ${direction > 0 ? "later" : "earlier"} event of this kind.` : "This night has no event of this kind.");
  }

  // It goes round, so that none is missed. After the last, none is chosen, so a further key changes nothing.
  decide(mark, status) {
    if (status === "rejected" && mark.origin === "added") return this.events.change(mark.id, null);
    this.events.change(mark.id, { status });
    const open = this.marks.filter((other) => other.status === "unchecked");
    const next = open.find((other) => inOrder(other, mark) > 0) ?? open[0];
    this.selectedId = null;
    if (next) this.show(next);
    if (next && inOrder(next, mark) < 0) say("That was the last one. This earlier event is not checked yet.");
    if (!next) say(`No event of this kind is left to check.${this.events.kinds[this.kind].isChecked ? "" : " Press V once you have also searched the night for missed ones."}`);
    return undefined;
  }

  // Whoever takes the trouble to mend an event has accepted it.
  mend(mark, fields) {
    this.events.change(mark.id, { ...fields, status: mark.status === "rejected" ? "rejected" : "accepted" });
  }

  withinNight(time) {
    return Math.min(Math.max(time, 0), epochStart(this.page.night, this.page.count));
  }

  moveEnd(mark, side, time) {
    const at = toHundredths(this.withinNight(time));
    const [start, end] = side === "start" ? [at, mark.end] : [mark.start, at];
    if (end - start < SHORTEST_S) return say("An event must end after it starts.");
    return this.mend(mark, { onset: start, duration: toHundredths(end - start) });
  }

  setType(mark, type) {
    this.lastType[this.kind] = type;
    this.mend(mark, { type });
  }

  // The two legs may move at once, but no breath is missed twice.
  obstacleTo([start, end]) {
    return this.kind === "limbs" ? undefined : this.marks.find((mark) => mark.status !== "rejected" && mark.start < end && mark.end > start);
  }

  // The free span that is nearest to the middle of the current epoch, or of a shorter window.
  get freeSpan() {
    const { span, night, epoch } = this.page;
    const [length, step] = USUAL_S[this.kind] ?? USUAL_S.limbs;
    const seconds = Math.min(span.seconds, EPOCH_S);
    const middle = (span.seconds > EPOCH_S ? epochStart(night, epoch) : span.start) + seconds / 2;
    const shifts = Array.from({ length: seconds / 2 / step + 1 }, (_, at) => [at * step, -at * step]).flat();
    const spans = shifts.map((shift) => [middle + shift - length / 2, middle + shift + length / 2]);
    return spans.find((own) => !this.obstacleTo(own)) ?? spans[0];
  }

  add() {
    const { page: { pointer }, kind } = this;
    const [start, end] = (pointer.span ?? this.freeSpan).map((time) => toHundredths(this.withinNight(time)));
    if (end - start < SHORTEST_S) return say("The ruler's span is too short for an event.");
    const other = this.obstacleTo([start, end]);
    if (other) {
      this.select(other);
      return say("An event of this kind is here already, and is now chosen. Move its ends, or drag over another span first.");
    }
    const { types } = this.events.kinds[kind];
    const type = this.lastType[kind] ?? (types.includes("hypopnea") ? "hypopnea" : types[0]);
    this.selectedId = crypto.randomUUID();
    pointer.ruler = null;
    return this.events.change(this.selectedId, { onset: start, duration: toHundredths(end - start), type, status: "accepted" });
  }

  checkKind() {
    const { isChecked, label } = this.events.kinds[this.kind];
    this.events.check(this.kind, !isChecked);
    say(`${label}: the whole night is ${isChecked ? "no longer " : ""}marked as searched.`);
  }

  press(key, isShifted) {
    const [direction, mark] = [isShifted ? -1 : 1, this.selected];
    const neighbour = (items, item) => items.at((items.indexOf(item) + direction) % items.length);
    if (choices.isBlind) say("Events are hidden in blind mode.");
    else if (key === "e") this.step(direction);
    else if (key === "k") this.chooseKind(neighbour(this.kinds.map((kind) => kind.key), this.kind));
    else if (!this.isEditable) say("Events of this kind cannot be edited. K chooses another kind.");
    else if (!this.page.mayEdit(this.events)) return;
    else if (key === "i") this.add();
    else if (key === "v") this.checkKind();
    else if (!mark) say("No event is chosen. Press E, or click on one.");
    else if (key === "t") this.setType(mark, neighbour(this.events.kinds[this.kind].types, mark.family));
    else if (key in END_OF_KEY) {
      const [side, sign] = END_OF_KEY[key];
      this.moveEnd(mark, side, mark[side] + sign * (USUAL_S[this.kind] ?? USUAL_S.limbs)[1] * (isShifted ? 5 : 1));
    } else this.decide(mark, key === "y" ? "accepted" : "rejected");
  }

  // A menu that is filled anew closes, so that is done only when its entries change.
  static fill(select, entries, value) {
    if (select.dataset.entries !== JSON.stringify(entries)) select.replaceChildren(...entries.map(([key, text]) => new Option(text, key)));
    select.dataset.entries = JSON.stringify(entries);
    select.value = value;
  }

  drawBar() {
    $("#events").hidden = choices.isBlind;
    $("#event-keys").hidden = choices.isBlind || !this.isEditable;
    if (choices.isBlind) return;
    const { marks, selected, isEditable } = this;
    const { index, isChecked, types } = this.events.kinds[this.kind] ?? {};
    const count = (status) => marks.filter((mark) => mark.status === status).length;
    EventReview.fill($("#kind"), this.kinds.map(({ key, label }) => [key, label]), this.kind);
    for (const part of document.querySelectorAll(".editing")) part.hidden = !isEditable;
    $("#type").hidden = !selected?.status;
    if (selected?.status) EventReview.fill($("#type"), [...new Set([...types, selected.family])].map((type) => [type, familyInWords(type)]), selected.family);
    const facts = !selected ? [] : selected.status ? [selected.detail, ORIGIN_IN_WORDS[selected.origin], selected.status]
      : [selected.detail, selected.detail.endsWith(" s") ? "" : `${(selected.end - selected.start).toFixed(1)} s`, selected.channel];
    $("#event").textContent = selected ? `${marks.findIndex(({ id }) => id === selected.id) + 1} of ${marks.length} at ${timeText(this.page.night, selected.start)}: ${facts.filter(Boolean).join(", ")}`
      : this.list.loading ? "" : `${marks.length} in this night`;
    if (!isEditable) return;
    $("#event-progress").textContent = marks.length ? `${count("unchecked")} to check, ${count("rejected")} rejected` : "";
    $("#searched").checked = isChecked;
    $("#index").textContent = !index ? "" : index.value === null ? `${index.label}: none` : `${index.label} ${index.value.toFixed(1)}/h`;
    $("#index").title = $("#why").textContent = index?.why ?? "";
  }
}
