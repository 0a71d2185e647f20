// Runs the model beside the page, which so stays responsive.

import init, { Embedder } from "./embedder.js";
import { Tokenizer } from "./tokenizers.js";

// Sentence Transformers cuts this model's input here too.
const MOST_TOKENS = 256;

async function download(name) {
  const response = await fetch(name);
  if (!response.ok) throw new Error(`${name} did not load (HTTP ${response.status}); run examples/browser/run again`);
  return response;
}

async function load() {
  const [packed, config, definition] = await Promise.all([
    download("model.safetensors").then((file) => file.arrayBuffer()),
    download("config.json").then((file) => file.text()),
    download("tokenizer.json").then((file) => file.json()),
    init(),
  ]);
  const [embedder, tokenizer] = [new Embedder(new Uint8Array(packed), config), new Tokenizer(definition, {})];
  const embed = (text) => {
    const { ids } = tokenizer.encode(text);
    // A text that is cut keeps its closing token.
    return embedder.embed([...ids.slice(0, -1).slice(0, MOST_TOKENS - 1), ids.at(-1)]);
  };
  return { embed, megabytes: packed.byteLength / 1e6 };
}

const loading = load();
// The vectors of the last search's sentences.
let vectors = new Map();

async function search({ query, sentences }) {
  const { embed, megabytes } = await loading;
  if (!query) return { ranking: [], note: "Type something to search for." };
  if (!sentences.length) return { ranking: [], note: "Add some sentences to search among." };

  const known = vectors;
  vectors = new Map();
  for (const sentence of sentences) {
    if (!known.has(sentence)) postMessage({ note: `Reading sentence ${vectors.size + 1} of ${sentences.length}…` });
    vectors.set(sentence, known.get(sentence) ?? embed(sentence));
  }

  const start = performance.now();
  const wanted = embed(query);
  // The vectors have length 1, so their dot product is their cosine.
  const cosine = (vector) => vector.reduce((sum, value, at) => sum + value * wanted[at], 0);
  const ranking = sentences.map((sentence) => ({ sentence, score: cosine(vectors.get(sentence)) }));
  ranking.sort((a, b) => b.score - a.score);
  const milliseconds = Math.round(performance.now() - start);
  return { ranking, note: `Searched in ${milliseconds} ms, with a model of ${megabytes.toFixed(1)} MB.` };
}

onmessage = async ({ data }) => {
  postMessage(await search(data).catch((error) => ({ error: `The search failed: ${error.message}` })));
};
