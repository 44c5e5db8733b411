// Talking to server.py, and keeping one night's stages in step with its file.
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

function someOf(epochs) {
  return `epoch ${epochs.slice(0, 12).join(", ")}${epochs.length > 12 ? " and more" : ""}`;
}

// Each epoch is [stage, isArtifact, isChecked], and each change is [epoch, before, after].
// A change shows at once, and is sent until the server has answered. Nothing here moves the page.
class Stages {
  constructor(name, state, onUpdate) {
    Object.assign(this, { name, onUpdate, sending: [], waiting: [], history: [], failure: null, refused: new Set() });
    this.take(state);
  }

  get pending() {
    return [...this.sending, ...this.waiting];
  }

  get conflicts() {
    return Object.keys(this.saved.conflicts).map(Number);
  }

  // What the header says, and what the person must know beyond that.
  get status() {
    const { name, saved, failure, refused, conflicts } = this;
    const pending = [...new Set(this.pending.map(([epoch]) => epoch))];
    if (failure && pending.length) return ["Not saved", `Not saved yet in ${name}: ${someOf(pending)}. ${failure} This page keeps trying.`];
    if (saved.obstacle) return ["Cannot save", saved.obstacle];
    if (refused.size) {
      const advice = "Another tab or program has changed that, and the page shows what is saved. Set it again, or press Escape.";
      return ["Not saved", `Not saved in ${name}: ${someOf([...refused])}. ${advice}`];
    }
    const both = conflicts.slice(0, 12).map((epoch) => `${epoch}: ${saved.conflicts[epoch]} here, ${saved.epochs[epoch][0]} there`);
    const problem = both.length ? `A spreadsheet gave other stages in ${name} (epoch ${both.join("; ")}). Press N to go there, and set each again.` : "";
    return [pending.length ? "Saving…" : problem ? "Saved, with conflicts" : "All saved", problem];
  }

  take(state) {
    this.saved = state;
    this.epochs = [...state.epochs];
    for (const [epoch, , after] of this.pending) this.epochs[epoch] = after;
  }

  // Pick up what another tab or a spreadsheet has saved.
  async refresh() {
    const before = this.saved;
    const state = await ask("stages", [["night", this.name]]);
    if (!this.pending.length && this.saved === before) this.take(state);
  }

  // `update` gives the new state of an epoch from its old one.
  change(epochs, update) {
    const isDecision = (epoch) => epochs.length === 1 && (this.refused.delete(epoch) || epoch in this.saved.conflicts);
    const changes = epochs.map((epoch) => [epoch, this.epochs[epoch], update(this.epochs[epoch])])
      .filter(([epoch, before, after]) => isDecision(epoch) || String(before) !== String(after));
    if (changes.length) this.history.push(changes);
    this.apply(changes);
  }

  // Returns the epoch that was changed back, if it was a single one.
  undo() {
    const changes = this.history.pop() ?? [];
    this.apply(changes.map(([epoch, before, after]) => [epoch, after, before]));
    return changes.length === 1 ? changes[0][0] : undefined;
  }

  apply(changes) {
    for (const [epoch, , after] of changes) this.epochs[epoch] = after;
    this.waiting = this.waiting.concat(changes);
    if (!this.sending.length) this.send();
  }

  // The same request is repeated under one name, so that the server makes its changes only once.
  async answerTo(changes) {
    for (const request = crypto.randomUUID(); ; await new Promise((resolve) => setTimeout(resolve, RETRY_MS))) {
      try {
        return await ask("stages", [["night", this.name]], { changes, request });
      } catch (error) {
        if (error.status === 400) return { ...this.saved, refused: changes.map(([epoch]) => epoch) };
        this.failure = error.message;
        this.onUpdate();
      }
    }
  }

  async send() {
    while (this.waiting.length) {
      this.sending = this.waiting.splice(0);
      const state = await this.answerTo(this.sending);
      // What was typed later for such an epoch rests on a stage that was never saved.
      const isKept = ([epoch]) => !state.refused.includes(epoch);
      for (const epoch of state.refused) this.refused.add(epoch);
      this.history = this.history.map((changes) => changes.filter(isKept)).filter((changes) => changes.length);
      Object.assign(this, { sending: [], waiting: this.waiting.filter(isKept), failure: null });
      this.take(state);
      this.onUpdate();
    }
  }
}
