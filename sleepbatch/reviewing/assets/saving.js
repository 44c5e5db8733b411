// Talking to server.py, and keeping one night's stages and events in step with their files.
const TOKEN = new URLSearchParams(location.search).get("token");
const PATIENCE_MS = 60_000;
const RETRY_MS = 1000;

// `query` is a list of [key, value]. With a `body`, the request changes something.
async function ask(path, query = [], body = undefined) {
  const options = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const address = `${path}?${new URLSearchParams([["token", TOKEN], ...query])}`;
  const response = await fetch(address, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => {
    throw new Error("sleepbatch review does not answer. Start it again, and open the address that it prints.");
  });
  const answer = await response.json().catch(() => {
    throw new Error("The server has failed. Its terminal says why.");
  });
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}

function someOf(items) {
  return `${items.slice(0, 12).join(", ")}${items.length > 12 ? " and more" : ""}`;
}

// What is edited in one file. Each change is [key, before, after]. It shows at once, and is sent until the
// server has answered. Nothing here moves the page.
// A subclass can `reset` itself to a saved state, `put` one value, and name keys `inWords`.
class EditedFile {
  constructor(path, night, state) {
    Object.assign(this, { path, night, name: night.name, sending: [], waiting: [], failure: null, refused: new Set() });
    this.take(state);
  }

  get pending() {
    return [...this.sending, ...this.waiting];
  }

  // What the header says, and what the person must know beyond that.
  get status() {
    const { name, saved, failure, refused } = this;
    const pending = [...new Set(this.pending.map(([key]) => key))];
    if (failure && pending.length) return ["Not saved", `Not saved yet in ${name}: ${this.inWords(pending)}. ${failure} This page keeps trying.`];
    if (saved.obstacle) return ["Cannot save", saved.obstacle];
    if (refused.size) {
      const cause = this.objection ?? "Another tab or program has changed that, and the page shows what is saved.";
      return ["Not saved", `Not saved in ${name}: ${this.inWords([...refused])}. ${cause} Set it again, or press Escape.`];
    }
    return [pending.length ? "Saving…" : "All saved", ""];
  }

  take(state) {
    this.saved = state;
    this.reset(state);
    for (const [key, , after] of this.pending) this.put(key, after);
  }

  // Pick up what another tab or a spreadsheet has saved.
  async refresh() {
    const before = this.saved;
    const state = await ask(this.path, [["night", this.name]]);
    if (!this.pending.length && this.saved === before) this.take(state);
  }

  record(changes) {
    if (changes.length) this.night.history.push({ file: this, changes });
    this.apply(changes);
  }

  apply(changes) {
    for (const [key, , after] of changes) this.put(key, after);
    this.waiting = this.waiting.concat(changes);
    if (!this.sending.length) this.send();
  }

  asSent(change) {
    return change;
  }

  // The same request is repeated under one name, so that the server makes its changes only once.
  async answerTo(changes) {
    for (const request = crypto.randomUUID(); ; await new Promise((resolve) => setTimeout(resolve, RETRY_MS))) {
      try {
        return await ask(this.path, [["night", this.name]], { changes: changes.map((change) => this.asSent(change)), request });
      } catch (error) {
        if (error.status === 400) return { ...this.saved, refused: changes.map(([key]) => key), objection: error.message };
        this.failure = error.message;
        this.night.onUpdate();
      }
    }
  }

  async send() {
    while (this.waiting.length) {
      this.sending = this.waiting.splice(0);
      const { objection, ...state } = await this.answerTo(this.sending);
      // What was typed later for such a key rests on a value that was never saved.
      const isKept = ([key]) => !state.refused.includes(key);
      for (const key of state.refused) this.refused.add(key);
      if (state.refused.length) this.objection = objection;
      for (const step of this.night.history) if (step.file === this) step.changes = step.changes.filter(isKept);
      Object.assign(this, { sending: [], waiting: this.waiting.filter(isKept), failure: null });
      this.take(state);
      this.night.onSaved(this);
    }
  }
}

// A key is an epoch's number, and a value is [stage, isArtifact, isChecked].
class Stages extends EditedFile {
  get conflicts() {
    return Object.keys(this.saved.conflicts).map(Number);
  }

  get status() {
    const { name, saved, conflicts } = this;
    const [word, problem] = super.status;
    if (problem || !conflicts.length) return [word, problem];
    const both = conflicts.slice(0, 12).map((epoch) => `${epoch}: ${saved.conflicts[epoch]} here, ${saved.epochs[epoch][0]} there`);
    const advice = `A spreadsheet gave other stages in ${name} (epoch ${both.join("; ")}). Press N to go there, and set each again.`;
    return [this.pending.length ? word : "Saved, with conflicts", advice];
  }

  inWords(epochs) {
    return `epoch ${someOf(epochs)}`;
  }

  reset(state) {
    this.epochs = [...state.epochs];
  }

  put(epoch, value) {
    this.epochs[epoch] = value;
  }

  // `update` gives the new state of an epoch from its old one.
  change(epochs, update) {
    const isDecision = (epoch) => epochs.length === 1 && (this.refused.delete(epoch) || epoch in this.saved.conflicts);
    this.record(epochs.map((epoch) => [epoch, this.epochs[epoch], update(this.epochs[epoch])])
      .filter(([epoch, before, after]) => isDecision(epoch) || String(before) !== String(after)));
  }
}

// A key is an event's id, with the value { onset, duration, type, status }, or null where there is no such event.
// Or it is a kind, and the value says whether the whole night was searched for that.
class Events extends EditedFile {
  inWords(keys) {
    return someOf(keys.map((key) => {
      if (key in this.kinds) return `the check of the ${this.kinds[key].label.toLowerCase()}`;
      const event = this.byId.get(key);
      return event ? `the ${familyInWords(event.type)} at ${this.night.timeText(event.onset)}` : "an added event";
    }));
  }

  reset(state) {
    this.byId = new Map(state.events.map((event) => [event.id, event]));
    this.kinds = { ...state.kinds };
  }

  put(key, value) {
    if (key in this.kinds) this.kinds[key] = { ...this.kinds[key], isChecked: value };
    else if (value === null) this.byId.delete(key);
    else {
      const kind = Object.keys(this.kinds).find((own) => this.kinds[own].types.includes(value.type));
      this.byId.set(key, { id: key, kind, channel: "", origin: "added", ...this.byId.get(key), ...value });
    }
  }

  asSent([key, before, after]) {
    return key in this.kinds ? { kind: key, isChecked: after } : { id: key, before, after };
  }

  // `fields` are those that change. With null, an added event is taken back.
  change(id, fields) {
    const { onset, duration, type, status } = this.byId.get(id) ?? {};
    const before = this.byId.has(id) ? { onset, duration, type, status } : null;
    const after = fields && { ...before, ...fields };
    this.refused.delete(id);
    if (JSON.stringify(before) !== JSON.stringify(after)) this.record([[id, before, after]]);
  }

  check(kind, isChecked) {
    this.refused.delete(kind);
    this.record([[kind, !isChecked, isChecked]]);
  }
}

// Both files of a night, with one history. They go on saving after the person has left the night.
class NightEdits {
  constructor(name, states, timeText, onUpdate) {
    Object.assign(this, { name, timeText, onUpdate, history: [] });
    this.files = [this.stages, this.events] = [new Stages("stages", this, states.stages), new Events("events", this, states.events)];
  }

  get isUnsaved() {
    return this.files.some((file) => file.pending.length || file.refused.size);
  }

  // The header has room only for the worse of the two.
  get word() {
    const words = this.files.map((file) => file.status[0]);
    return ["Not saved", "Cannot save", "Saving…", "Saved, with conflicts", "All saved"].find((word) => words.includes(word));
  }

  get lastStep() {
    return this.history.findLast((step) => step.changes.length);
  }

  undo() {
    const { file, changes } = this.history.splice(this.history.indexOf(this.lastStep))[0];
    file.apply(changes.map(([key, before, after]) => [key, after, before]));
  }

  // The indices count by the hours of sleep, so they follow the stages too. That can wait for a pause.
  onSaved(file) {
    this.onUpdate();
    if (file !== this.stages || !this.events.byId.size) return;
    clearTimeout(this.indexTimer);
    this.indexTimer = setTimeout(() => this.events.refresh().then(this.onUpdate), RETRY_MS);
  }
}
