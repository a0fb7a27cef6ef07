// Phones of 320 px, over TLS: the first start, a proxy, and a login. It runs in a network namespace that has
// the address 192.0.2.1.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { request } from "node:http";
import { createServer } from "node:https";
import { Device, until, write } from "./agents.js";
import { PHONE, User, tell, unzip } from "./user.js";

const LONG = "Bartholomew_Featherstonehaugh_the_3rd_of_the_northern_camp";
const waiting = (name, ...flags) => new Device(name).start("--setup", "--web", "192.0.2.1:0", ...flags);
const ana = await waiting("ana");
const admin = await User.at(ana.web.url, PHONE);
let phrase, link;

async function signsInAndFoundsATeam() {
  assert.match(ana.web.url, /^https:\/\/192.0.2.1:/);
  await admin.fill("Name", "Packmule");
  await admin.fill("Password", "a guess");
  await admin.press("Sign in");
  await admin.see("That name or password is wrong");
  await admin.check("phone-sign-in");
  await admin.fill("Password", ana.web.password);
  await admin.press("Sign in");
  await admin.page.getByLabel("Start a new team").check();
  await admin.button("Start the team").waitFor();
  await admin.fill("Your name", "ana");
  await admin.check("phone-setup");
  await admin.press("Start the team");
  await admin.see("Write down your recovery phrase");
  phrase = (await admin.page.locator(".phrase li").allInnerTexts()).join(" ");
  await admin.check("phone-phrase");
  await admin.page.getByLabel("I have written it down").check();
  await admin.press("Go on");
  await admin.see("Nothing is stored yet");
  const [cookie] = await admin.page.context().cookies();
  assert.deepEqual([cookie.secure, cookie.httpOnly, cookie.sameSite], [true, true, "Strict"]);
}

/** Starts an agent whose page a TLS proxy shows under a path of its own. */
async function behindAProxy(start) {
  const [cert, key] = ["certificate", "key"].map((name) => readFileSync(`homes/ana/web/${name}.pem`));
  const proxy = createServer({ cert, key }, (asked, answer) => {
    const { address } = JSON.parse(readFileSync("homes/ben/web/server.json"));
    const onward = request(`http://${address}${asked.url}`, { method: asked.method, headers: asked.headers });
    onward.on("response", (reply) => reply.pipe(answer.writeHead(reply.statusCode, reply.headers)));
    asked.pipe(onward.on("error", () => answer.destroy()));
  });
  await once(proxy.listen(0, "192.0.2.1"), "listening");
  return start(`https://192.0.2.1:${proxy.address().port}/team/`);
}

async function setUp(device, way, verb, fields) {
  const user = await User.at(device.web.link, PHONE);
  await user.page.getByLabel(way).check();
  await user.button(verb).waitFor();
  for (const [label, value] of Object.entries(fields)) await user.top.getByRole("textbox", { name: label }).fill(value);
  await user.press(verb);
  await until(`${device.name} is in`, () => device.json("status").joined && ana.json("devices").some((other) => other.device === device.json("status").device));
  return user;
}

async function othersJoinAndRecover() {
  await admin.go("Team");
  await admin.press("Invite");
  await admin.check("phone-invite");
  await admin.press("Make an invitation");
  const token = await admin.top.locator(".copyable code").first().innerText();
  await admin.press("Done");
  const peer = ["--peer", ana.json("status").listen];
  const ben = await behindAProxy((url) => new Device("ben").start("--setup", "--web-url", url, ...peer));
  const joiner = await setUp(ben, "Join a team", "Join", { Invitation: token, "Your name": LONG });
  await joiner.page.getByLabel("I have written it down").check();
  await joiner.press("Go on");
  await joiner.go("Files");
  await joiner.pick("Upload", write("by proxy.txt", "through"));
  await joiner.press("by proxy.txt");
  assert.equal(String((await joiner.save(joiner.button("Download"))).content), "through");
  assert.match(joiner.page.url(), /\/team\/#\/files$/);

  const spare = await waiting("spare", ...peer);
  const recovered = await setUp(spare, "Use my recovery phrase", "Recover", { "Recovery phrase": phrase, "Name of this device": "spare" });
  await Promise.all([joiner.page.close(), recovered.page.close(), ben.stop(), spare.stop()]);
  await admin.press("Retire spare");
  await admin.fill("Your recovery phrase", phrase);
  await admin.press("Retire");
  await admin.see("Retired spare");
  assert.ok(ana.json("devices").every((device) => !device.holds_current_key));
}

async function everyViewFits() {
  ana.run(["put", "-", `/survey/${LONG}.txt`], "long");
  ana.run("put - /survey/mine.txt --acl OWNER", "private");
  write(`${LONG}.txt`, "late");
  ana.run(`send ${LONG}.txt --to ${LONG} --ttl 1s`);
  ana.run(`send ${LONG}.txt --to ${"ab".repeat(20)}`);
  ana.run(`link set ${LONG} --peer 127.0.0.9 --budget 20MB/day`);
  await until("the parcel expires", () => ana.json("status").parcels.expired > 0);
  for (const view of ["Overview", "Inbox", "Watches", "Team", "Queue"]) {
    await admin.go(view);
    await admin.check(`phone-${view.toLowerCase()}`);
  }
  await admin.link("Links").click();
  await admin.see("left of 20MB/day");
  await admin.check("phone-links");
  await admin.open("/survey");
  await admin.row(/mine.txt.*Local only.*Private/).waitFor();
  await admin.check("phone-files");
}

async function backClosesTheSheetFirst() {
  await admin.press(`${LONG}.txt`, "Rename");
  await admin.page.evaluate(() => history.back());
  await admin.button("Move").waitFor();
  await admin.check("phone-details");
  await admin.page.evaluate(() => history.back());
  await admin.closed();
  assert.match(admin.page.url(), /#\/files\/survey$/);
  await admin.press("mine.txt", "Close");
  await admin.page.evaluate(() => history.back());
  await admin.see("left of 20MB/day");
}

async function givesALogin() {
  await admin.open("/survey");
  await admin.press("This folder", "Add a login");
  await admin.fill("Their name", "kim");
  await admin.page.getByLabel("They may also add").check();
  await admin.press("Make the login");
  await admin.page.getByRole("img", { name: "The link as a QR code" }).waitFor();
  link = await admin.top.locator(".copyable code").innerText();
  await admin.check("phone-login-link");
  await admin.press("Done", "Close");
}

async function kimUsesOneFolder() {
  const kim = await User.at(link, PHONE);
  await kim.button(`${LONG}.txt`).waitFor();
  assert.ok(!kim.page.url().includes("sign-in"));
  write("day 1/plots/a.txt", "by kim");
  await kim.pick("Upload a folder", "day 1");
  await kim.link("day 1").waitFor();
  await kim.check("phone-login");
  assert.doesNotMatch(await kim.page.locator("body").innerText(), /mine.txt|ana|Queue|Inbox/);
  assert.deepEqual(Object.keys(unzip((await kim.save(kim.button("Download all"))).path)).sort(),
    ["survey/", `survey/${LONG}.txt`, "survey/day 1/", "survey/day 1/plots/", "survey/day 1/plots/a.txt"]);
  await admin.press("This folder");
  await admin.link("History").click();
  await admin.row(/a.txtAdded by kim \(a login of ana\)/).waitFor();
  await admin.check("phone-history");

  await kim.press("Sign out");
  await kim.button("Sign in").waitFor();
  await kim.page.goto(link);
  await kim.press(`${LONG}.txt`);
  await kim.see("Versions");
  await kim.check("phone-login-details");
  await admin.go("Team");
  await admin.link("Logins").click();
  await admin.button("Show link of kim").waitFor();
  await admin.check("phone-logins");
  await admin.press("Remove kim", "Remove");
  await kim.see("You were signed out");
  assert.ok(!(await kim.page.locator("body").innerText()).includes(LONG));
}

await tell(signsInAndFoundsATeam, othersJoinAndRecover, everyViewFits, backClosesTheSheetFirst, givesALogin, kimUsesOneFolder);
