// Talking to server.py, and keeping one night's stages in step with its file.
const TOKEN = new URLSearchParams(location.search).get("token");

// `query` is a list of [key, value]. With a `body`, the request changes something.
async function ask(path, query = [], body = undefined) {
  const options = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`${path}?${new URLSearchParams([["token", TOKEN], ...query])}`, options).catch(() => {
    throw new Error("sleepbatch review does not answer. Start it again, and open the address that it prints.");
  });
  const answer = await response.json().catch(() => ({ error: "The server has failed. Its terminal says why." }));
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

// Each epoch is [stage, isArtifact, isChecked], and each change is [epoch, before, after].
// A change shows at once and is then sent. If it is refused, the page goes back to what the file has.
class Stages {
  constructor(name, state, { onUpdate, onFailure }) {
    Object.assign(this, { name, onUpdate, onFailure, waiting: [], isSending: false, history: [] });
    this.take(state);
  }

  get isSaved() {
    return !this.isSending && !this.waiting.length;
  }

  take(state) {
    this.saved = state;
    this.epochs = [...state.epochs];
    for (const [epoch, , after] of this.waiting) this.epochs[epoch] = after;
  }

  // Pick up what another tab or a spreadsheet has saved.
  async refresh() {
    const before = this.saved;
    const state = await ask("stages", [["night", this.name]]);
    if (this.isSaved && this.saved === before) this.take(state);
  }

  // `update` gives the new state of an epoch from its old one.
  change(epochs, update) {
    if (this.saved.obstacle) throw new Error(this.saved.obstacle);
    const changes = epochs.map((epoch) => [epoch, this.epochs[epoch], update(this.epochs[epoch])])
      .filter(([, before, after]) => String(before) !== String(after));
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
    if (!this.isSending) this.send();
  }

  async send() {
    this.isSending = true;
    while (this.waiting.length) {
      const changes = this.waiting.splice(0);
      try {
        this.take(await ask("stages", [["night", this.name]], { changes }));
      } catch (error) {
        const lost = [...changes, ...this.waiting.splice(0)].map(([epoch]) => epoch);
        this.history = [];
        this.take(await ask("stages", [["night", this.name]]).catch(() => this.saved));
        this.onFailure(error, [...new Set(lost)]);
      }
    }
    this.isSending = false;
    this.onUpdate();
  }
}
