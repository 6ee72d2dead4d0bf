import { el } from "./draw.js";

// Unicode does not take these apart into a letter and an accent.
const plain = { ß: "ss", æ: "ae", œ: "oe", ø: "o", ł: "l", đ: "d", ð: "d", þ: "th", ı: "i", ς: "σ", "’": "'" };
const fold = (text) => text.normalize("NFKD").toLowerCase()
  .replace(/[\u0300-\u036f]|\p{Default_Ignorable_Code_Point}/gu, "").replace(/[^ -~]/g, (c) => plain[c] ?? c);

export const wordsOf = (text) => fold(text).split(/\s+/).filter((word) => word);

// field is something by which a card can be found. The first is its title.
export function field(label, text) {
  let folded; // only once somebody searches
  return { label, text, get folded() { return (folded ??= fold(text)); } };
}

// search returns the cards that have all the words, the best first, each with the
// fields in which they are.
export function search(cards, words) {
  const has = (word) => (f) => f.folded.includes(word);
  const hasAll = (f) => words.every((word) => f.folded.includes(word));
  const sorted = (list) => [...list].sort().join(" ");
  const isExact = (f) => hasAll(f) && sorted(wordsOf(f.text)) === sorted(words);
  return cards.filter((card) => words.every((word) => card.fields.some(has(word)))).map((card) => {
    const [title] = card.fields;
    const whole = card.fields.find(isExact) ?? card.fields.find(hasAll);
    const best = (word) => card.fields.find((f) => f.folded === word) ?? card.fields.find(has(word));
    const rank = [isExact(title), whole && isExact(whole), hasAll(title), whole, true].findIndex((holds) => holds);
    return { card, rank, matches: whole ? [whole] : [...new Set(words.map(best))] };
  }).sort((a, b) => a.rank - b.rank);
}

// marked returns the parts of text, with the words marked as they are spelt there.
export function marked(text, words) {
  const letters = [...text];
  const folded = letters.map(fold);
  const origins = folded.flatMap((part, i) => Array(part.length).fill(i));
  const joined = folded.join("");
  const hits = new Set();
  for (const word of words) {
    const at = joined.indexOf(word);
    if (at >= 0) origins.slice(at, at + word.length).forEach((i) => hits.add(i));
  }
  const runs = [];
  letters.forEach((letter, i) => {
    const last = runs.at(-1);
    if (last && (last.isHit === hits.has(i) || !folded[i])) last.text += letter;
    else runs.push({ isHit: hits.has(i), text: letter });
  });
  return runs.map((run) => (run.isHit ? el("mark", "", run.text) : run.text));
}
