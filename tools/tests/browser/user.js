// A person at a browser. CHROMIUM names another browser than that on PATH, SCREENSHOTS a folder for
// pictures, and PAGE_SOURCE=1 takes the page from its source, so that a change needs no build.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { chromium } from "playwright-core";
import { PATIENCE_MS } from "./agents.js";

export const LAPTOP = { viewport: { width: 1280, height: 800 } };
export const PHONE = { viewport: { width: 320, height: 640 }, hasTouch: true, isMobile: true, deviceScaleFactor: 1.5 };

const executablePath = process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"]).toString().trim();
// No name resolves, so the browser can reach nothing but the agents.
const browser = await chromium.launch({ executablePath, args: ["--disable-quic", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE 192.0.2.1"] });
const [users, faults] = [[], []];

export class User {
  /**
   * @param {string} url
   * @param {object} screen
   */
  static async at(url, screen) {
    const context = await browser.newContext({ ...screen, ignoreHTTPSErrors: true });
    const page = await context.newPage();
    page.setDefaultTimeout(PATIENCE_MS);
    page.on("pageerror", (error) => faults.push(error.stack));
    page.on("dialog", (dialog) => faults.push(`a stored script ran: ${dialog.message()}`));
    page.on("console", (message) => /Content Security|Trusted/.test(message.text()) && faults.push(message.text()));
    page.on("request", (asked) => new URL(asked.url()).origin === new URL(url).origin || faults.push(asked.url()));
    const source = (route) => route.fulfill({ path: new URL(`../../src/web/page/${route.request().url().split("/").at(-1)}`, import.meta.url).pathname });
    if (process.env.PAGE_SOURCE) await page.route(/^https?:\/\/[^/]+\/\w+\.(js|css)$/, source);
    await page.goto(url);
    users.push(Object.assign(new User(), { page }));
    return users.at(-1);
  }

  /** The topmost dialog, or else the page. */
  get top() {
    return this.page.locator("body:not(:has(dialog[open])), dialog[open]").last();
  }

  button(name) {
    return this.top.getByRole("button", { name, exact: true });
  }

  async press(...names) {
    for (const name of names) await this.button(name).click();
  }

  link(name) {
    return this.top.getByRole("link", { name, exact: true });
  }

  fill(label, text) {
    return this.top.getByLabel(label).and(this.page.locator("input, textarea")).fill(text);
  }

  see(text) {
    return this.page.getByText(text).first().waitFor();
  }

  row(text) {
    return this.top.locator("tr, li.row").filter({ hasText: text });
  }

  async go(view) {
    await this.page.getByRole("navigation", { name: "Views" }).getByRole("link", { name: view }).click();
    await this.page.waitForFunction((view) => document.title.startsWith(view), view);
  }

  async open(folder) {
    await this.page.evaluate((folder) => (location.hash = `#/files${folder}`), folder);
    await this.page.locator(`.view[data-key="#/files${folder} Files"]`).waitFor();
  }

  closed() {
    return this.page.locator("dialog").first().waitFor({ state: "detached" });
  }

  async pick(name, files) {
    const [chooser] = await Promise.all([this.page.waitForEvent("filechooser"), this.press(name)]);
    await chooser.setFiles(files);
  }

  /** What clicking `control` downloads. */
  async save(control) {
    const [download] = await Promise.all([this.page.waitForEvent("download"), control.click()]);
    const path = await download.path();
    return { name: download.suggestedFilename(), path, content: readFileSync(path) };
  }

  /** Presses Tab until `control` has the focus, and then `key`. */
  async byKeyboard(control, key = "Enter") {
    await control.waitFor();
    for (let tabs = 0; !await control.evaluate((element) => element === document.activeElement); tabs++) {
      assert.ok(tabs < 60, `the keyboard does not reach ${control}`);
      await this.page.keyboard.press("Tab");
    }
    await this.page.keyboard.press(key);
  }

  /** Checks that what is shown fits the screen and names no command. */
  async check(name) {
    if (process.env.SCREENSHOTS) await this.page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png` });
    const width = this.page.viewportSize().width;
    const tooWide = await this.page.evaluate((width) => [...document.querySelectorAll("html, header, .card, .tabs, dialog")]
      .filter((element) => element.scrollWidth > Math.min(width, element.clientWidth + 1)).map((element) => element.className || element.tagName), width);
    assert.deepEqual(tooWide, [], `${name} is too wide`);
    assert.doesNotMatch(await this.page.locator("body").innerText(), /`packmule|“packmule \w| --(force|wait|acl)|undefined|NaN|\[object/, name);
  }
}

/** Runs the steps of a story in order, and ends the process with its agents. */
export async function tell(...steps) {
  try {
    for (const step of steps) {
      const started = Date.now();
      await step();
      console.log(`${step.name}: ${Date.now() - started} ms`);
    }
    assert.deepEqual(faults, []);
  } catch (error) {
    console.error(error, faults, await users.findLast((user) => !user.page.isClosed())?.page.locator("body").innerText());
    process.exitCode = 1;
  }
  await browser.close();
  process.exit();
}

/** The names in a ZIP file whose checksums are right, each with its content. */
export function unzip(path) {
  const script = "import json, sys, zipfile; z = zipfile.ZipFile(sys.argv[1]); print(json.dumps({n: z.read(n).decode('latin-1') for n in z.namelist()}))";
  return JSON.parse(execFileSync("python3", ["-c", script, path], { maxBuffer: 1 << 28 }).toString());
}
