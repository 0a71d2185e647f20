// Sends what is typed to the worker, and shows its answers.

const SHOWN = 8;
const [query, sentences, status, results] = ["query", "sentences", "status", "results"].map((id) =>
  document.getElementById(id),
);
const worker = new Worker("worker.js", { type: "module" });
// The worker has one search at a time. What is typed meanwhile is searched when it ends.
let isBusy = false;
let isStale = false;

function search() {
  isStale = isBusy;
  if (isBusy) return;
  isBusy = true;
  results.ariaBusy = "true";
  const lines = sentences.value.split("\n").map((line) => line.trim());
  worker.postMessage({ query: query.value.trim(), sentences: [...new Set(lines)].filter(Boolean) });
}

function row({ sentence, score }) {
  const [item, text, number] = ["li", "span", "data"].map((tag) => document.createElement(tag));
  text.textContent = sentence;
  number.value = score;
  number.textContent = score.toFixed(2);
  item.style.setProperty("--score", `${100 * Math.max(score, 0)}%`);
  item.append(text, number);
  return item;
}

function show({ note, error, ranking }) {
  status.textContent = error ?? note;
  status.className = error ? "error" : "";
  if (!error && !ranking) return;
  results.replaceChildren(...(ranking ?? []).slice(0, SHOWN).map(row));
  results.ariaBusy = "false";
  isBusy = false;
  if (isStale) search();
}

worker.onmessage = ({ data }) => show(data);
worker.onerror = () => show({ error: "The model's code did not start. Serve this page with examples/browser/run." });
query.oninput = sentences.oninput = search;
search();
