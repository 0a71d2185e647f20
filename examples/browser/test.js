#!/usr/bin/env node
// Starts `run` with this script's arguments, and uses its page in headless Chromium:
//   test.js [--model FILE]
// The browser is $CHROMIUM, or is found on the PATH. A screenshot goes to target/browser/page.png.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

const beside = (path) => fileURLToPath(new URL(path, import.meta.url));

function fail(message) {
  console.error(`error: ${message}`);
  process.exit(1);
}

function findChromium() {
  const names = ["chromium", "chromium-browser", "google-chrome"];
  const onPath = process.env.PATH.split(delimiter).flatMap((folder) => names.map((name) => join(folder, name)));
  const found = (process.env.CHROMIUM ? [process.env.CHROMIUM] : onPath).find(existsSync);
  return found ?? fail("Chromium was not found; install it, or set CHROMIUM to its path");
}

/** The address of the page, once it is built and served. */
async function serve() {
  const server = spawn(beside("run"), [...process.argv.slice(2), "--port", "0"], { stdio: ["ignore", "pipe", "inherit"] });
  process.on("exit", () => server.kill());
  for await (const line of createInterface(server.stdout)) {
    const address = line.match(/http:\/\/127\.0\.0\.1:\d+\//);
    if (address) return address[0];
  }
  fail("examples/browser/run ended before it served the page");
}

/** The sentences and scores that the page shows when its search has ended. */
async function ranking(page) {
  await page.waitForSelector('#results[aria-busy="false"]', { state: "attached", timeout: 120_000 });
  return page.$$eval("#results li", (rows) => rows.map((row) => [row.firstChild.textContent, Number(row.lastChild.value)]));
}

async function search(page, query) {
  await page.fill("#query", query);
  return ranking(page);
}

// No query shares a noun or a verb with its answer. They are model-written.
const ANSWERS = {
  "What should I cook tonight?": "This lentil soup makes a quick dinner for four.",
  "Borrowing money got cheaper": "The central bank lowered interest rates again.",
  "COMPUTER TROUBLE": "My laptop freezes whenever I open a large file.",
  "a naughty young dog": "The puppy chewed through another pair of shoes.",
  "astronomy news": "The telescope found a planet around a distant star.",
  "a local election": "Voters will choose a new mayor on Sunday.",
};

const CHECKS = {
  async "the model is under 10 MB"(page) {
    const model = await page.request.get(`${page.url()}model.safetensors`);
    assert.ok(model.ok() && (await model.body()).length < 10e6);
  },

  async "it finds sentences by their meaning"(page) {
    await page.screenshot({ path: beside("../../target/browser/page.png") });
    for (const [query, answer] of Object.entries(ANSWERS)) {
      assert.equal((await search(page, query))[0][0], answer, `the first answer to "${query}"`);
    }
  },

  async "the last of several quick edits is the one that is answered"(page) {
    await page.fill("#query", "");
    await page.locator("#query").pressSequentially("astronomy news");
    assert.deepEqual(await ranking(page), await search(page, " astronomy news "));
  },

  async "a sentence with markup stays text, and is nearest to itself"(page) {
    const markup = '<img src="missing" onerror="document.title = 1"> <b>Café</b> &amp; 東京';
    await page.fill("#sentences", `A plain sentence.\n\n${markup}`);
    const found = await search(page, markup);
    assert.deepEqual(found.map(([sentence]) => sentence), [markup, "A plain sentence."]);
    assert.ok(Math.abs(found[0][1] - 1) < 1e-5, `its cosine is ${found[0][1]}`);
    assert.equal(await page.locator("img, b").count(), 0);
  },

  async "a very long query is cut, and empty fields are pointed out"(page) {
    assert.equal((await search(page, "soup ".repeat(2000)))[0][0], ANSWERS["What should I cook tonight?"]);
    await page.fill("#sentences", " ");
    assert.deepEqual(await ranking(page), []);
    assert.match(await page.textContent("#status"), /Add some sentences/);
    assert.deepEqual(await search(page, " "), []);
    assert.match(await page.textContent("#status"), /Type something/);
  },

  async "a model that is cut short or missing is reported"(page) {
    const whole = await (await page.request.get(`${page.url()}model.safetensors`)).body();
    for (const [response, message] of [
      [{ body: whole.subarray(0, 1e6) }, /the model in memory: it is cut short/],
      [{ status: 404 }, /model\.safetensors did not load/],
    ]) {
      await page.context().route("**/model.safetensors", (route) => route.fulfill(response));
      await page.reload();
      assert.deepEqual(await ranking(page), []);
      assert.match(await page.textContent("#status"), message);
    }
  },
};

const executablePath = findChromium();
const address = await serve();
// `run` has installed this by now.
const { chromium } = await import("playwright-core");
const browser = await chromium.launch({
  executablePath,
  args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"],
});
for (const [name, check] of Object.entries(CHECKS)) {
  const page = await browser.newPage({ viewport: { width: 1100, height: 700 } });
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("request", (request) => request.url().startsWith(address) || faults.push(`it asked for ${request.url()}`));
  await page.goto(address);
  assert.notDeepEqual(await ranking(page), [], await page.textContent("#status"));
  await check(page);
  assert.deepEqual(faults, []);
  await page.close();
  console.log(`ok: ${name}`);
}
await browser.close();
process.exit();
