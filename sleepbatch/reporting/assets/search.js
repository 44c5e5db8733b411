// Which nights a search finds. It reads the table of nights once, so that typing stays quick.
class NightSearch {
  // `rows` has each night's row by its name. A very long table lacks the last nights, which have only a name.
  constructor(names, rows) {
    const cellsOf = (name) => (rows.has(name) ? [...rows.get(name).cells].map((cell) => cell.textContent) : [name]);
    this.cells = new Map([...new Set([...rows.keys(), ...names])].map((name) => (
      [name, cellsOf(name).map((text) => text.trim().toLowerCase())])));
    this.values = new Set([...this.cells.values()].flat());
  }

  // A word that fills some cell means just that value, so "p1" is not "p10", and "smoker" is not "non-smoker".
  // Any other word must start a word or a number, so "male" is never "female". Digits may be any part of a name.
  testOf(word) {
    if (this.values.has(word)) return (cells) => cells.includes(word);
    const literal = word.replace(/[\\^$.*+?()[\]{}|/]/g, "\\$&");
    const isNumber = /^\d/.test(word);
    const start = new RegExp(isNumber ? `(?<![\\d.])${literal}` : `(?<!\\p{Ll}(?=\\p{Ll}))${literal}`, "u");
    return (cells) => (isNumber && cells[0].includes(word)) || cells.some((cell) => start.test(cell));
  }

  // The names of the nights that have every word.
  find(text) {
    const tests = text.toLowerCase().split(/\s+/).filter(Boolean).map((word) => this.testOf(word));
    return [...this.cells].filter(([, cells]) => tests.every((test) => test(cells))).map(([name]) => name);
  }
}
