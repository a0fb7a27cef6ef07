// A member's week on a laptop: files, conflicts, the inbox, watches, links and the team.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { existsSync, readFileSync, rmSync } from "node:fs";
import { resolve } from "node:path";
import { founder, joiner, until, write } from "./agents.js";
import { LAPTOP, User, tell, unzip } from "./user.js";

const ana = await founder("ana", "--peer", "127.0.0.9");
const ben = await joiner(ana, "ben");
const user = await User.at(ana.web.login_url, LAPTOP);
const { page } = user;
const survey = randomBytes(1_500_000);
const text = (name, content) => ({ name, mimeType: "text/plain", buffer: Buffer.from(content) });
const names = () => page.locator("table.files .open").allInnerTexts();
const seeNames = (wanted) => until(`the folder lists ${wanted}`, async () => String(await names()) === String(wanted));

async function uploadsAndShares() {
  await ben.stop();
  await user.see("Nothing is stored yet");
  assert.ok(!page.url().includes(ana.web.password));
  await user.go("Files");
  await user.pick("Upload", write("survey.raw", survey));
  await user.row(/survey.raw.*Local only/).waitFor();

  await user.byKeyboard(user.button("survey.raw"));
  await user.byKeyboard(user.button("Share"));
  await user.byKeyboard(page.getByRole("checkbox", { name: "ben" }), "Space");
  await user.byKeyboard(page.getByRole("checkbox", { name: "They may also change it" }), "Space");
  await page.keyboard.press("Enter");
  await user.see(/You and ben can read and write/);
  await user.press("Share");
  await page.getByRole("checkbox", { name: "ben" }).check();
  await user.press("Share");
  await user.see(/You can read and write; ben can read/);
  await user.check("details");
  await user.press("Track");
  await user.see("To people");
  await user.check("tracking");
  await user.press("Close", "Close");
  await user.row(/survey.raw.*Shared/).waitFor();
}

async function seesTheQueueEmptyWhenBenReturns() {
  await user.go("Queue");
  await user.see(/\d+ bundles? waiting/);
  await user.see("1 not safe yet");
  await ben.meet(ana);
  await user.see("Nothing is waiting");
  await user.see("All safe");
  await user.go("Files");
  const saved = await user.save(user.button("Download survey.raw"));
  assert.deepEqual([saved.name, saved.content], ["survey.raw", survey]);
  assert.deepEqual(ben.run("get /shared/ana/survey.raw - --wait 60s"), survey);
}

async function dropsAPageThatNeverRuns() {
  const name = "<img src=x onerror=alert(1)>.html";
  await page.evaluate((name) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File(["<script>alert(2)</script>"], name));
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
  }, name);
  await user.press(name);
  const visit = page.evaluate((url) => location.assign(url), `${ana.web.webdav_url}home/ana/${encodeURIComponent(name)}`);
  await Promise.all([page.waitForEvent("download"), visit]);
  await user.button("Delete").dblclick();
  await user.closed();
  await user.button(name).waitFor({ state: "detached" });
  assert.equal(await page.locator(".toast.failed").count(), 0);
  await user.press("Undo", name, "Delete for good", "Delete for good");
  await user.see(/Deleted .* for good/);
  assert.deepEqual(ana.json("ls --deleted").map((entry) => entry.path), ["/home/ana/survey.raw"]);
}

async function isAskedBeforeAnythingIsReplaced() {
  ben.run("put - /camp/plan.txt", "ben's");
  ben.run("put - /camp/fixed.txt --acl WORLD:r", "ben's alone");
  await ana.inSyncWith(ben);
  await user.open("/camp");
  await user.pick("Upload", [text("plan.txt", "ana's")]);
  await user.see("That name is taken");
  await user.check("replace");
  await user.press("Go on");
  await user.button("plan (2).txt").waitFor();
  assert.deepEqual([ana.text("/camp/plan.txt"), ana.text("/camp/plan (2).txt")], ["ben's", "ana's"]);

  await user.pick("Upload", [text("plan.txt", "replaced"), text("fixed.txt", "refused")]);
  await page.getByLabel("Replace").check();
  await user.press("Go on", "Show");
  await user.top.getByText(/You may not .*fixed.txt/).first().waitFor();
  await user.check("failures");
  assert.equal(ana.text("/camp/plan.txt"), "replaced");
  ben.run("setfacl /camp/fixed.txt INHERIT");
  await ana.inSyncWith(ben);
  await user.press("Try again");
  await until("the retry has stored it", () => ana.text("/camp/fixed.txt") === "refused");
}

async function uploadsSortsFindsMovesAndDownloadsAFolder() {
  await user.open("/home/ana");
  // No test can work the system's folder chooser, so the folder comes from the browser's own storage.
  await page.evaluate(async () => {
    const trip = await (await navigator.storage.getDirectory()).getDirectoryHandle("trip", { create: true });
    await trip.getDirectoryHandle("empty", { create: true });
    const canvas = new OffscreenCanvas(1600, 1200);
    Object.assign(canvas.getContext("2d"), { fillStyle: "teal" }).fillRect(200, 200, 1200, 800);
    const picture = await canvas.convertToBlob({ type: "image/jpeg" });
    // As from a camera, with a small picture in its Exif segment.
    const small = await Object.assign(canvas, { width: 80, height: 60 }).convertToBlob({ type: "image/jpeg" });
    const exif = new Blob(["Exif\0\0MM\0*\0\0\0\b\0\0\0\0\0\0", small]);
    const photo = new Blob([new Uint8Array([0xff, 0xd8, 0xff, 0xe1, (exif.size + 2) >> 8, exif.size + 2]), exif, picture.slice(2)]);
    const drawing = '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9" onload="alert(3)"/>';
    for (const [name, content] of [["plot 10.txt", "ten"], ["plot 2.txt", "two"], ["Río.jpg", picture], ["shot.jpg", photo], ["trap.png", drawing]]) {
      await new Blob([content]).stream().pipeTo(await (await trip.getFileHandle(name, { create: true })).createWritable());
    }
    window.showDirectoryPicker = async () => trip;
  });
  await user.press("Upload a folder");
  await user.link("trip").click();
  await seeNames(["empty", "plot 2.txt", "plot 10.txt", "Río.jpg", "shot.jpg", "trap.png"]);
  await page.waitForFunction(() => String([...document.querySelectorAll("tr[data-key*=jpg] img")].map((image) => image.naturalWidth)) === "96,80");
  await user.check("files");
  await page.getByLabel("Order").selectOption("Z to A");
  await seeNames(["empty", "trap.png", "shot.jpg", "Río.jpg", "plot 10.txt", "plot 2.txt"]);
  assert.equal(await page.locator("tr[data-key*=trap] img[src]").count(), 0);

  await page.getByLabel("Select", { exact: true }).check();
  for (const name of ["plot 2.txt", "plot 10.txt"]) await page.getByLabel(`Select ${name}`).check();
  await user.see("2 selected");
  await user.press("Move", "empty");
  await user.see("/home/ana/trip/empty");
  await user.check("move");
  await user.press("Move here");
  await seeNames(["empty", "trap.png", "shot.jpg", "Río.jpg"]);
  await user.press("New folder");
  await user.fill("Name", "   ");
  assert.ok(await user.top.getByLabel("Name").evaluate((input) => input.validity.patternMismatch));
  await user.press("Cancel", "This folder");
  const zip = unzip((await user.save(user.button("Download as ZIP"))).path);
  assert.deepEqual([Object.keys(zip).length, zip["trip/empty/plot 2.txt"]], [7, "two"]);
  await user.link("History").click();
  await user.row(/empty\/plot 2.txtMoved from plot 2.txt by ana/).waitFor();
  await user.check("history");

  await user.open("/home/ana");
  await user.fill("Search by name", "rio");
  await page.getByLabel("In folders too").check();
  await seeNames(["Río.jpg"]);
  await user.link("Space").click();
  await user.row(/survey.raw.*MiB stored/).waitFor();
  await user.press("Change how long history is kept");
  await user.top.getByLabel("Keep history for").selectOption("A week");
  await user.press("Save");
  await user.see("History is kept for 7 days");
  await user.check("space");
}

async function comparesAndResolvesConflicts() {
  await ana.inSyncWith(ben);
  await ben.stop();
  await ben.start();
  for (const device of [ana, ben]) {
    device.run("put - /camp/plan.txt", `Start at six.\n${device.name} drives.\n`);
    device.run("put - /camp/menu.txt", `${device.name} cooks`);
    device.run("put - /camp/fixed.txt", `${device.name} again`);
  }
  await ben.stop();
  await ben.meet(ana);
  await user.go("Overview");
  await user.see("There are 2 more conflicts");
  await user.check("overview");
  await user.open("/camp");
  for (const [name, keeper] of [["plan", "ben"], ["menu", "ana"]]) {
    await user.top.getByRole("button", { name: new RegExp(`^Conflict: compare ${name}.conflict`) }).click();
    await user.top.locator("mark", { hasText: keeper }).waitFor();
    await user.check(`conflict-${name}`);
    await user.press(`Keep this one by ${keeper}`);
    await user.closed();
    assert.match(ana.text(`/camp/${name}.txt`), new RegExp(keeper));
  }
  const side = user.top.getByRole("button", { name: /^fixed.conflict/ });
  await side.click();
  await user.press("Delete");
  await user.closed();
  await side.waitFor({ state: "detached" });
  await user.press("Undo");
  await side.waitFor();
  assert.equal(ana.json("ls /camp").filter((entry) => /conflict/.test(entry.path)).length, 1);
}

async function seesASheetFollowItsFile() {
  ben.run("put - notice.txt --acl ana:r", "read me");
  await user.open("/shared/ben");
  await user.press("notice.txt");
  await user.button("Download").waitFor();
  for (const name of ["Share", "Move", "Rename", "Delete", "Delete for good"]) assert.equal(await user.button(name).count(), 0, name);
  ben.run("setfacl notice.txt OWNER");
  await user.see("This cannot be shown");
  await user.check("gone");
  await user.press("Close");
}

async function usesTheInbox() {
  await user.go("Overview");
  ben.run(`send ${write("note.txt", "first")} --to ana`);
  await user.see("note.txt arrived from ben");
  rmSync(ana.json("inbox").parcels[0].local);
  ben.run(`send ${write("note.txt", "the second")} --to ana`);
  write("photos/day 1/a.txt", "in a folder");
  ben.run("send photos --to ana");
  await user.go("Inbox");
  await user.row(/note.txt.*10.B.*Download/).waitFor();
  await user.row(/note.txt.*5.B.*Moved away/).waitFor();
  assert.equal(String((await user.save(user.link("Download note.txt"))).content), "the second");
  await user.press("Open photos");
  assert.equal(String((await user.save(user.link("Download day 1/a.txt"))).content), "in a folder");
  assert.equal(unzip((await user.save(user.link("Download all as ZIP"))).path)["photos/day 1/a.txt"], "in a folder");
  await user.press("Close", "Send a file");
  await user.top.getByLabel("Files").setInputFiles(write("camera/photo.jpg", "a photo"));
  await page.getByRole("checkbox", { name: "ben" }).check();
  await user.press("Send");
  await user.row(/photo.jpgSent to ben.*Delivered/).waitFor();
  await user.check("inbox");
}

async function syncsAFolderBothWays() {
  await user.go("Watches");
  await user.press("Watch a folder");
  await user.fill("Folder on this device", resolve("camera"));
  await user.press("Choose a folder", "Team files", "camp");
  await user.see("/camp");
  await user.press("Use this folder");
  await page.getByLabel("Sync both ways").check();
  await user.press("Watch it");
  await user.row(/Synced both ways with \/camp.*1 conflict/).waitFor();
  await user.check("watches");
  await page.getByRole("button", { name: /^Compare/ }).click();
  await user.press("Keep this one by ana");
  await until("the folder has both sides' files", () => existsSync("camera/menu.txt") && String(readFileSync("camera/fixed.txt")) === "ana again");
  assert.equal(ana.text("/camp/photo.jpg"), "a photo");
}

async function isToldOfAFileOutOfReach() {
  ben.run("put - /far.raw --code 2/2", randomBytes(300_000));
  await until("ana has her half", () => ana.json("stat /far.raw").holders.length === 2);
  await ben.stop();
  await user.open("/");
  await user.row(/far.raw.*Out of reach/).waitFor();
  await user.press("Download far.raw");
  await user.see(/Cannot download far.raw yet. Part of it is on ben/);
  await user.press("Send for it");
  await until("it is pinned", () => ana.json("pin").length === 1);

  ana.run("send note.txt --to ben");
  await user.go("Inbox");
  await user.press("Cancel note.txt", "Stop sending");
  await user.button("Cancel note.txt").waitFor({ state: "detached" });
  assert.equal(ana.json("status").parcels.queued, 0);
}

async function setsALinksBudget() {
  await user.go("Queue");
  await user.link("Links").click();
  await user.press("Add a link");
  await user.top.getByLabel("Name", { exact: true }).fill("satellite");
  await user.top.getByRole("textbox", { name: /^Address/ }).fill("127.0.0.9");
  await user.fill("Budget", "lots");
  await user.press("Save");
  await user.see("Write a budget like 20MB/day");
  await user.fill("Budget", "20MB/day");
  await user.check("link");
  await user.press("Save", "Pause satellite");
  await user.row(/20.MB left of 20MB\/day.*Paused/).waitFor();
  await user.see("Not connected now");
  await user.check("links");
  assert.deepEqual(ana.json("link").map((link) => [link.paused, link.settings.budget]), [[true, "20MB/day"]]);
  // The agent gives the same cause for a metered link that has hung up while it is idle.
  await user.go("Overview");
  await user.see("The link satellite is paused");
  assert.equal(await page.getByText("No contact with").count(), 0);
}

async function followsAJob() {
  write("logs/day.csv", "1\n2\n");
  ana.json("put logs /logs");
  ana.json("job run lines /logs --out /counts --wait 1m");
  await user.go("Queue");
  await user.link("Jobs").click();
  await user.see("1 of 1 file done");
  await user.press("Details lines on /logs");
  await user.see("Saved against fetching the inputs");
  await user.row(/day\.csv.*On ana.*Done/).waitFor();
  await user.check("job");
  await page.keyboard.press("Escape");
}

async function sharesWithAGuest(token) {
  const cy = await joiner(ana, "cy", token);
  await user.press("Done");
  ana.run("mkdir /joint");
  await user.open("/joint");
  await user.press("This folder", "Share");
  await page.getByRole("checkbox", { name: "cy (guest)" }).check();
  await page.getByLabel("They may also change it").check();
  await user.press("Share", "Close");
  const guest = await User.at(cy.web.link, LAPTOP);
  await guest.go("Files");
  for (const folder of ["ana", "joint"]) await guest.link(folder).click();
  await guest.pick("Upload", [text("reply.txt", "agreed")]);
  await user.button("reply.txt").waitFor();
  await guest.check("guest");
  await Promise.all([guest.page.close(), cy.stop()]);
  await user.go("Team");
}

async function runsTheTeam() {
  await user.go("Team");
  await user.press("Invite");
  await user.fill("Their name", "cy");
  await page.getByRole("radio", { name: /^Guest/ }).check();
  await user.press("Make an invitation");
  await page.getByRole("img", { name: "The token as a QR code" }).waitFor();
  await user.see(/packmule join --name cy mule/);
  await user.check("invitation");
  await sharesWithAGuest(await user.top.locator(".copyable code").first().innerText());
  await user.press("Change role of ben");
  await page.getByRole("radio", { name: /^Keeper/ }).check();
  await user.press("Save");
  await user.row(/ben.*keeper/).waitFor();
  await user.check("team");
  await user.press("Retire ben", "Retire");
  await user.see("Retired ben");
  await user.press("Remove ben", "Remove");
  await user.see("Removed ben");
  assert.ok(ana.json("members").some((member) => member.name === "ben" && member.removed));

  await user.press("Set a passphrase");
  for (const label of ["New passphrase", "The same again"]) await user.fill(label, "a long way from home");
  await user.press("Save", "Lock now");
  await user.fill("Passphrase", "a long way from home");
  assert.ok(ana.json("status").locked);
  await user.check("locked");
  await user.press("Unlock");
  await user.button("Lock now").waitFor();
}

async function seesAHungAgent() {
  await user.open("/home/ana");
  await user.press("survey.raw");
  await user.button("Download").waitFor();
  ana.agent.kill("SIGSTOP");
  await user.see("What you see may be out of date");
  await user.button("Download").waitFor({ state: "detached" });
  await user.check("silent");
  ana.agent.kill("SIGCONT");
  await user.button("Download").waitFor();
}

await tell(uploadsAndShares, seesTheQueueEmptyWhenBenReturns, dropsAPageThatNeverRuns, isAskedBeforeAnythingIsReplaced,
  uploadsSortsFindsMovesAndDownloadsAFolder, comparesAndResolvesConflicts, seesASheetFollowItsFile, usesTheInbox,
  syncsAFolderBothWays, isToldOfAFileOutOfReach, setsALinksBudget, followsAJob, runsTheTeam, seesAHungAgent);
