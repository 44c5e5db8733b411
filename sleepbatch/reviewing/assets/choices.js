// What the person has chosen for the page. It has the form of `Choices` in choices.py, which keeps it.
const choices = {};
const GAINS = [0.25, 0.5, 0.75, 1, 1.5, 2, 4, 8];
let choicesSaved = Promise.resolve();

// One save follows the other, so that the last choice is the one that stays.
function remember(changes = {}) {
  Object.assign(choices, changes);
  choicesSaved = choicesSaved.then(() => ask("choices", [], choices))
    .catch((error) => say(`This choice holds only until the page is loaded again. ${error.message}`));
}

function checksum(text) {
  return [...text].reduce((sum, letter) => (Math.imul(sum, 31) + letter.codePointAt(0)) >>> 0, 0).toString(16);
}
