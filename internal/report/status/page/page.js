import { showDevices } from "./devices.js";
import { atMost, byId, count, details, dim, draw, el, inPlace, keyed } from "./draw.js";

const maxRows = 500;
const tones = { problem: "bad", warning: "warn", note: "dim" };
const clock = (time) => new Date(time).toLocaleTimeString();

function fill(id, items, empty, keyOf, row) {
  const rows = atMost(maxRows, items, (item) => keyed(keyOf(item), el("li", "", ...row(item))), "li");
  draw(byId(id), [!items.length && empty && el("li", "none", empty), ...rows]);
}

// known has the last answer of each route, and failures why a refresh had none.
const known = {};
const failures = new Map();

class Refusal extends Error {}

function headline() {
  const failure = [...failures.values()][0];
  if (failure instanceof Refusal) return ["refused", "bad", `The proxy refuses this browser: ${failure.message}.`];
  if (failure) return ["not reachable", "bad", "The proxy does not answer, so what is shown may be out of date. Check that it runs."];
  if (!known.problems) return ["connecting", ""];
  const counts = ["problem", "warning"].map((severity) => [known.problems.filter((p) => p.severity === severity).length, severity]);
  const present = counts.filter(([n]) => n > 0);
  if (present.length) return [present.map(([n, severity]) => count(n, severity)).join(", "), tones[present[0][1]]];
  return known.status.ready ? ["ready", "good"] : ["no link is up", "bad"];
}

function showHeadline() {
  const [text, tone, explanation] = headline();
  draw(byId("state"), [text]);
  draw(byId("failure"), [explanation]);
  byId("state").className = `badge ${tone}`;
  document.body.className = explanation ? (text === "refused" ? "refused" : "stale") : "";
}

// Each view is drawn again when one of its routes has a new answer.
const views = [
  [["problems"], (problems) => fill("problems", problems, "", (p) => p.text, (p) => [
    el("div", "", el("span", `badge ${tones[p.severity]}`, p.severity), " ", p.text), dim(`Fix: ${p.remedy}`)])],
  [["status"], (status) => {
    draw(byId("summary"), [[status.hostname, `version ${status.version}`,
      count(status.sessions, "session"), count(status.subscriptions, "subscription")].join(" · ")]);
    byId("pin-line").hidden = !status.pin;
    draw(byId("pin"), [status.pin]);
  }],
  [["status", "shares"], (status, shares) => {
    const mirrored = shares.filter((s) => s.kind === "mirror").map((s) => `${s.to} gets a mirror of ${s.what} on ${s.from}`);
    fill("shares", [...status.sights, ...mirrored], "Nothing is shared yet.", (line) => line, (line) => {
      const unserved = line.split(/,? /).filter((word) => status.unserved.includes(word));
      return [line, unserved.length > 0 && el("div", "dim", `Not served now: ${unserved.join(", ")}`)];
    });
  }],
  [["devices", "declared"], showDevices],
  [["links", "remotes"], (links, remotes) => fill("links", [...links, ...remotes], "None.", (l) => l.interface ?? l.domain, (l) => [
    el("strong", "", l.interface ?? (l.join ? "join" : "remote")),
    el("span", `badge ${l.problem ? "bad" : "good"}`, l.problem ? "down" : "up"),
    l.domain ? el("div", "", l.join ?? l.domain) : dim("only receives shares"),
    l.interface && dim(l.addresses.filter((a) => !a.startsWith("fe80:")).join(", ")),
    dim(l.interface ? count(l.records, "record") : count(l.subscriptions, "upstream subscription")),
    l.problem && el("div", "dim bad", l.problem)])],
  [["mirrors"], (mirrors) => {
    byId("mirror-section").hidden = !mirrors.length;
    fill("mirrors", [...new Set(mirrors.map((m) => m.interface))], "", (name) => name, (name) => [
      el("strong", "", `On ${name}`),
      ...atMost(maxRows, mirrors.filter((m) => m.interface === name), (m) =>
        keyed(m.source, dim(m.local || "Held back, as a device there has the name", `from ${m.source}`)))]);
  }],
  [["hosts"], (hosts) => fill("hosts", hosts, "None.", (h) => h.name, (h) => [
    el("strong", "", h.name), dim(h.addresses.join(", "), count(h.services, "service"))])],
  [["sessions"], (sessions) => fill("sessions", sessions, "No client is connected.", (s) => s.client + s.since, (s) => [
    el("strong", "", s.client), dim(s.tls ? "TLS" : "TCP", `since ${clock(s.since)}`),
    s.subscription_count > 0 && details(count(s.subscription_count, "subscription"), [
      ...s.subscriptions.map((question) => keyed(question, el("code", "", question))),
      s.subscription_count > s.subscriptions.length && dim(`and ${s.subscription_count - s.subscriptions.length} more`)])])],
  [["events"], (events) => fill("events", events.slice(0, 30), "None yet.", (e) => e.time + e.text, (e) => [
    el("span", "dim", `${clock(e.time)} `), e.text])],
];

// answers has the last text of each route, with its ETag if it had one.
const answers = {};

async function get(route) {
  const version = answers[route]?.version;
  const headers = version ? { "If-None-Match": version } : {};
  const response = await fetch(`api/v1/${route}?for=people`, { headers, signal: AbortSignal.timeout(10000) });
  if (response.status === 304) return answers[route];
  const text = await response.text();
  if (response.status === 403) throw new Refusal(text.trim());
  if (!response.ok) throw new Error(response.statusText);
  return { text, version: response.headers.get("ETag") };
}

// refresh returns the names in known that have changed.
async function refresh(routes) {
  const fresh = Object.fromEntries(await Promise.all(routes.map(async (route) => [route, await get(route)])));
  const changed = routes.filter((route) => fresh[route].text !== answers[route]?.text);
  for (const route of changed) known[route] = JSON.parse(fresh[route].text);
  Object.assign(answers, fresh);
  return changed;
}

// A tab that is out of sight stops asking, and the links fall silent again.
async function keep(routes) {
  if (!document.hidden) {
    let changed = [];
    try {
      changed = await refresh(routes);
      failures.delete(routes);
    } catch (error) {
      failures.set(routes, error);
    }
    inPlace(() => {
      showHeadline();
      for (const [needs, show] of views) {
        if (needs.some((name) => changed.includes(name)) && needs.every((name) => known[name])) show(...needs.map((name) => known[name]));
      }
    });
  }
  setTimeout(keep, 1000, routes);
}

keep(["status", "problems", "links", "remotes", "shares", "mirrors", "sessions", "events", "declared"]);
keep(["devices", "hosts"]); // the first answer waits for the devices
