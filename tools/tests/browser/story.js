// What a user does with the page. `the_page_works_in_a_browser` runs it in a folder of its own,
// with Ana's agent running and Ben's stopped. CHROMIUM names another browser than that on PATH.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { resolve } from "node:path";
import { createInterface } from "node:readline";
import { chromium } from "playwright-core";

const web = JSON.parse(process.env.WEB);
const answers = createInterface(process.stdin)[Symbol.asyncIterator]();

async function request(event) {
  console.log(event);
  assert.equal((await answers.next()).value, "done");
}

const executablePath = process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"]).toString().trim();
// No name resolves, so the browser can reach nothing but the agent.
const browser = await chromium.launch({ executablePath, args: ["--disable-quic", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"] });
const page = await browser.newPage();
page.setDefaultTimeout(120_000);
const faults = [];
page.on("pageerror", (error) => faults.push(error.message));
page.on("dialog", (dialog) => faults.push(`a stored script ran: ${dialog.message()}`));
page.on("console", (message) => /Content Security|Trusted/.test(message.text()) && faults.push(message.text()));
page.on("request", (asked) => new URL(asked.url()).origin === new URL(web.url).origin || faults.push(asked.url()));

const button = (name) => page.getByRole("button", { name, exact: true });
const see = (text) => page.getByText(text).first().waitFor();
const go = (view) => page.getByRole("navigation", { name: "Views" }).getByRole("link", { name: view }).click();

async function save(control, as) {
  const [download] = await Promise.all([page.waitForEvent("download"), control.click()]);
  await download.saveAs(as);
  return download.suggestedFilename();
}

/** Presses Tab until `control` has the focus, and then `key`. */
async function byKeyboard(control, key = "Enter") {
  await control.waitFor();
  for (let tabs = 0; !await control.evaluate((element) => element === document.activeElement); tabs++) {
    assert.ok(tabs < 60, `the keyboard does not reach ${control}`);
    await page.keyboard.press("Tab");
  }
  await page.keyboard.press(key);
}

async function uploadsAndShares() {
  await see("Nothing is stored yet");
  assert.ok(!page.url().includes(web.password));
  await go("Files");
  const [chooser] = await Promise.all([page.waitForEvent("filechooser"), button("Upload").click()]);
  await chooser.setFiles("survey.raw");
  await page.getByRole("row", { name: /survey.raw.*Local only/ }).waitFor();

  await byKeyboard(button("survey.raw"));
  await byKeyboard(button("Share"));
  await byKeyboard(page.getByRole("checkbox", { name: "ben" }), "Space");
  await page.keyboard.press("Enter");
  await see(/ben can read/);
  await page.keyboard.press("Escape");
}

async function seesTheQueueEmptyWhenBenReturns() {
  await go("Queue");
  await see(/\d+ bundles? waiting/);
  await see("1 not safe yet");
  await request("ben returns");
  await see("Nothing is waiting");
  await see("All safe");
  await go("Files");
  assert.equal(await save(button("Download survey.raw"), "downloaded"), "survey.raw");
}

async function dropsAPageThatNeverRuns() {
  const name = "<img src=x onerror=alert(1)>.html";
  await page.evaluate((name) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File(["<script>alert(2)</script>"], name));
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
  }, name);
  await button(name).click();
  const visit = page.evaluate((url) => location.assign(url), `${web.webdav_url}home/ana/${encodeURIComponent(name)}`);
  await Promise.all([page.waitForEvent("download"), visit]);
  await button("Delete").click();
  await button(name).waitFor({ state: "detached" });
  await button("Undo").click();
  await button(name).waitFor();
}

async function usesTheInboxWatchesAndInvitations() {
  await go("Inbox");
  await page.getByRole("listitem").filter({ hasText: /Shared with ben.*Delivered/ }).waitFor();
  await request("ben sends");
  await save(page.getByRole("link", { name: "Download survey.raw" }), "received");
  await button("Send a file").click();
  await page.getByLabel("Files").setInputFiles("camera/photo.jpg");
  await page.getByRole("checkbox", { name: "ben" }).check();
  await button("Send").click();
  await page.getByRole("listitem").filter({ hasText: /photo.jpgSent to ben.*Delivered/ }).waitFor();

  await go("Watches");
  await button("Watch a folder").click();
  await page.getByLabel("Folder on this device").fill(resolve("camera"));
  await button("Watch it").click();
  await page.getByRole("link", { name: "/home/ana/camera" }).click();
  await page.getByRole("row", { name: /photo.jpg.*Safe/ }).waitFor();

  await go("Team");
  await button("Invite").click();
  await button("Make an invitation").click();
  await page.getByRole("img", { name: "The token as a QR code" }).waitFor();
  await button("Done").click();
}

async function fitsAPhone() {
  await page.setViewportSize({ width: 340, height: 700 });
  for (const view of ["Overview", "Files", "Inbox", "Watches", "Team", "Queue"]) {
    await go(view);
    await page.waitForFunction((view) => document.title.startsWith(view), view);
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${view} is too wide`);
  }
}

try {
  await page.goto(web.login_url);
  for (const step of [uploadsAndShares, seesTheQueueEmptyWhenBenReturns, dropsAPageThatNeverRuns, usesTheInboxWatchesAndInvitations, fitsAPhone]) await step();
  assert.deepEqual(faults, []);
} catch (error) {
  console.error(faults, await page.locator("body").innerText());
  throw error;
} finally {
  await browser.close();
  await answers.return();
  process.stdin.destroy();
}
