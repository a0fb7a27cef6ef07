// Real agents for a story, in the folder where it runs. PACKMULE_BINARY names the build.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, openSync, writeFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

export const PATIENCE_MS = Number(process.env.PATIENCE_MS ?? 120_000);
const running = new Set();

process.on("exit", () => running.forEach((agent) => agent.kill("SIGKILL")));

/**
 * The first true value that `probe` gives. An error counts as false.
 * @template T
 * @param {string} what
 * @param {() => T | Promise<T>} probe
 */
export async function until(what, probe) {
  for (const end = Date.now() + PATIENCE_MS; ; await sleep(100)) {
    const outcome = await (async () => probe())().catch(() => false);
    if (outcome) return outcome;
    if (Date.now() > end) throw new Error(`gave up waiting until ${what}`);
  }
}

/**
 * @param {string} path
 * @param {string | Buffer} content
 */
export function write(path, content) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
  return resolve(path);
}

export class Device {
  /** @param {string} name */
  constructor(name) {
    this.name = name;
    this.home = ["--home", resolve("homes", name)];
  }

  /**
   * @param {string | string[]} line
   * @param {string | Buffer} [input]
   */
  run(line, input = "") {
    return execFileSync(process.env.PACKMULE_BINARY, [...this.home, ...Array.isArray(line) ? line : line.split(" ")], { input, stdio: "pipe", maxBuffer: 1 << 28 });
  }

  /** @param {string} line */
  json(line) {
    return JSON.parse(this.run(`${line} --json`).toString());
  }

  /** @param {string} path */
  text(path) {
    return this.run(["get", path, "-", "--wait", "60s"]).toString();
  }

  /**
   * Starts its agent, and waits for the page.
   * @param {string[]} flags
   */
  async start(...flags) {
    const web = flags.includes("--web") ? [] : ["--web", "127.0.0.1:0"];
    const line = [...this.home, "run", "--no-discovery", "--listen", "127.0.0.1:0", ...web, ...flags];
    this.agent = spawn(process.env.PACKMULE_BINARY, line, { stdio: ["ignore", "ignore", openSync(`${this.name}.log`, "a")] });
    running.add(this.agent);
    this.web = await until(`${this.name} serves the page`, () => this.json("web"));
    return this;
  }

  /** @param {Device} other */
  meet(other) {
    return this.start("--peer", other.json("status").listen);
  }

  async stop() {
    this.agent.kill();
    await once(this.agent, "exit");
    running.delete(this.agent);
  }

  /** @param {Device} other */
  inSyncWith(other) {
    return until("the directories are equal", () => this.json("status").log.heads === other.json("status").log.heads);
  }
}

/**
 * @param {string} name
 * @param {string[]} flags
 */
export function founder(name, ...flags) {
  const device = new Device(name);
  device.run(`init --name ${name}`);
  return device.start(...flags);
}

/**
 * @param {Device} admin
 * @param {string} name
 * @param {string} token
 */
export async function joiner(admin, name, token = admin.json("invite").token) {
  const device = new Device(name);
  device.run(`join ${token} --name ${name}`);
  await device.meet(admin);
  await until(`${name} is admitted`, () => device.json("status").joined);
  return device;
}
