import { atMost, byId, count, details, dim, draw, el, keyed } from "./draw.js";
import { field, marked, search, wordsOf } from "./search.js";

const maxCards = 500;
const maxNames = 8;
const tones = { seen: "good", hidden: "warn", missing: "bad" };

const typeOf = (s) => (s.port ? `${s.type}:${s.port}` : s.type);

function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    if (!groups.has(keyOf(item))) groups.set(keyOf(item), []);
    groups.get(keyOf(item)).push(item);
  }
  return [...groups];
}

// Leaving out some of a device's services is what shares are for, so only a
// device that nobody sees at all is a warning.
function audiences(services, state) {
  const heading = (s) => (s.hidden ? `Seen by nobody: ${s.hidden}` : `Seen by ${s.seen_by.join(", ")}`);
  const widestFirst = [...services].sort((a, b) => b.seen_by.length - a.seen_by.length);
  return groupBy(widestFirst, heading).map(([text, group]) => keyed(text, el("div", "audience",
    el("div", group[0].hidden && state === "seen" ? "dim" : tones[state], text),
    ...atMost(maxNames, groupBy(group, (s) => s.instance), ([instance, same]) => keyed(instance,
      el("div", "types", el("bdi", "", instance), ...same.map((s) => keyed(s.name, el("span", "", typeOf(s))))))))));
}

const serviceLines = (s) => keyed(s.name, el("div", "service",
  el("div", "", s.instance),
  dim(s.type, (s.host || s.ssdp) && `port ${s.port}`),
  s.hidden_from && dim(`Hidden from ${s.hidden_from.join("; ")}`),
  ...s.txt.map((text) => el("code", "", text))));

function deviceCard(d) {
  const services = d.services;
  const state = d.hidden ? "hidden" : "seen";
  const fields = (label, texts) => (texts ?? []).map((text) => field(label, text));
  return {
    key: `${d.domain} ${d.host || services[0].name}`, name: d.name, state,
    fields: [
      field("name", d.name), ...fields("service", services.map((s) => s.instance)), field("host", d.host),
      ...fields("address", d.addresses), ...fields("MAC", d.macs), ...fields("name", d.names),
      ...fields("port", services.map((s) => `${s.port || ""}`)), ...fields("type", services.map(typeOf)),
      ...fields("TXT", services.flatMap((s) => s.txt)), ...fields("service", services.map((s) => s.name)),
    ],
    body: () => [
      dim(d.addresses.join(", "), d.join ?? d.domain),
      el("div", "", ...audiences(services, state)),
      details(count(services.length, "service"), [
        dim(d.host, d.macs?.join(", ")),
        d.names?.length > 0 && dim(`Filters know it as ${d.names.slice(0, maxNames).map((name) => `“${name}”`).join(", ")}`),
        ...atMost(maxCards, services, serviceLines)]),
    ],
  };
}

const isMissing = (entry) => entry.state === "down" || (entry.problem && !entry.instances.length);

function missingCard(entry) {
  const name = entry.name ?? entry.uri;
  return {
    key: `missing ${entry.domain} ${entry.name} ${entry.uri ?? entry.type}`, name, state: "missing",
    fields: [field("name", name), field(entry.uri ? "uri" : "type", entry.uri ?? entry.type), field("kind", entry.kind), field("domain", entry.domain)],
    body: () => [dim(entry.name && entry.uri, entry.type, entry.domain), el("div", "dim bad", entry.problem)],
  };
}

let cards = [];
let shown; // the state that the list is narrowed to, if any

// showDevices takes the answers of the API.
export function showDevices(devices, declared) {
  cards = [...declared.filter(isMissing).map(missingCard), ...devices.map(deviceCard)];
  drawCards();
}

function drawCards() {
  const words = wordsOf(byId("search").value);
  const candidates = cards.filter((card) => !shown || card.state === shown);
  const found = words.length ? search(candidates, words) : candidates.map((card) => ({ card, matches: [] }));
  const isNarrowed = words.length > 0 || shown;
  draw(byId("counts"), Object.entries(tones).map(([state, tone]) => {
    const n = cards.filter((card) => card.state === state).length;
    return el("button", `${n ? tone : "dim"}${state === shown ? " chosen" : ""}`, el("b", "", `${n}`), ` ${state}`);
  }));
  draw(byId("found"), [isNarrowed ? `${found.length} of ${cards.length}${shown ? `, only the ${shown}` : ""}` : `${cards.length}`]);
  draw(byId("services"), [
    !found.length && el("li", "none", isNarrowed ? "Nothing matches." : "No device has answered."),
    ...atMost(maxCards, found, ({ card, matches }) => keyed(card.key, el("li", `device ${card.state}`,
      el("strong", "", ...marked(card.name, words)),
      card.state !== "seen" && el("span", `badge ${tones[card.state]}`, card.state),
      el("div", "matches", ...matches.filter((f) => f !== card.fields[0]).map((f) => el("div", "dim", `${f.label}: `, ...marked(f.text, words)))),
      ...card.body())), "li"),
  ]);
}

byId("search").addEventListener("input", drawCards);
byId("counts").addEventListener("click", (event) => {
  const state = Object.keys(tones)[[...byId("counts").children].indexOf(event.target.closest("button"))];
  shown = state === shown ? undefined : state;
  drawCards();
  if (shown) byId("search").scrollIntoView({ block: "center" });
});
