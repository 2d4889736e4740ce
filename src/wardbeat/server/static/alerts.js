// The list of alerts: the open ones, then the urgent ones that ended before anybody had seen them.

import { call } from "./api.js";
import { askToClose, askToConfirmSensor } from "./care.js";
import { byId, fromTemplate, setAttribute, setChildren, setText } from "./dom.js";
import { ALWAYS_ON, MARKS, SENSOR_DOUBTS, alertName, bedLink, clockTime, count, duration, ending, patientName, rates } from "./words.js";

const REMINDERS = { time: "Still going on.", worse: "Worse than when it was acknowledged.", new_patient: "The bed has a new patient." };
const MOST_NAMED = 12; // beds on the sign for cards that are out of sight, which must leave room for cards
const cards = new Map();
const scroller = byId("alert-scroll");
let outOfSight = [];

/** `alerts` and `unseen` are those of the chosen ward. A search hides none. */
export function showAlerts(feed, alerts, unseen) {
  const missed = new Map(); // one card for each patient and kind, which stands for all of them
  for (const alert of unseen) {
    const key = JSON.stringify([alert.bed, alert.patient_bed, alert.stay, alertName(alert)]);
    missed.set(key, [...(missed.get(key) ?? []), alert]);
  }
  const [sounding, known] = [true, false].map((sounds) => alerts.filter((it) => it.sounding === sounds).map((it) => [it]));
  const groups = [...sounding, ...missed.values(), ...known];
  const listed = new Set(groups.map(([alert]) => alert.alert_id));
  for (const id of cards.keys()) if (!listed.has(id)) cards.delete(id);
  const focused = document.activeElement;
  setChildren(byId("alerts"), groups.map((group) => fill(group, feed)));
  if (focused !== document.activeElement && focused.isConnected) focused.focus();

  const elsewhere = feed.alerts.length + feed.unseen.length - alerts.length - unseen.length;
  const notes = [];
  if (feed.lost || feed.status?.stale) notes.push("New alerts may not reach this screen at present.");
  else if (!feed.status?.open_alerts_loaded) notes.push("Reading the earlier alerts…");
  else if (!alerts.length) notes.push("No active alerts.");
  if (elsewhere) notes.push(`${count(elsewhere, "alert")} in other wards.`);
  setText(byId("alert-note"), notes.join(" "));
  const counts = [[sounding.length, "new"], [unseen.length, "missed"], [known.length, "known"]];
  setText(byId("alert-count"), counts.filter(([number]) => number).map((it) => it.join(" ")).join(" · "));
  const title = sounding.length + unseen.length ? `(${sounding.length + unseen.length}) Wardbeat` : "Wardbeat";
  if (document.title !== title) document.title = title;
  showOutOfSight();
}

/** A card counts as in sight while its bed and its name can be read. */
function showOutOfSight() {
  const frame = scroller.getBoundingClientRect();
  const edge = (card, selector) => card.querySelector(selector).getBoundingClientRect();
  outOfSight = [...byId("alerts").children].filter((card) => edge(card, ".head").top < frame.top - 8 || edge(card, ".what").bottom > frame.bottom + 2);
  const sign = byId("more-alerts");
  sign.hidden = !outOfSight.length;
  if (sign.hidden) return;
  const worst = Object.keys(MARKS).find((priority) => outOfSight.some((card) => card.dataset.priority === priority));
  const arrow = edge(outOfSight[0], ".head").top < frame.top ? "▲" : "▼";
  setAttribute(sign, "data-priority", worst);
  const beds = [...new Set(outOfSight.map((card) => card.dataset.bed))];
  const rest = beds.length > MOST_NAMED ? ` and ${count(beds.length - MOST_NAMED, "other bed")}` : "";
  setText(sign, `${arrow} ${outOfSight.length} more: ${beds.slice(0, MOST_NAMED).join(", ")}${rest}`);
}

scroller.onscroll = showOutOfSight;
byId("more-alerts").onclick = () => (outOfSight.find((card) => card.offsetTop > scroller.scrollTop) ?? outOfSight[0])?.scrollIntoView({ block: "nearest" });

function fill(group, feed) {
  const [alert] = group;
  if (!cards.has(alert.alert_id)) cards.set(alert.alert_id, makeCard(alert, feed));
  const card = cards.get(alert.alert_id);
  const { node, acknowledge, other } = card;
  const part = (selector) => node.querySelector(selector);
  const bed = feed.beds.get(alert.bed);
  const waits = alert.sounding || Boolean(alert.cleared);
  const isOfTheSensor = !alert.cleared && ALWAYS_ON.includes(alert.kind); // any other without a stay is from before the admission
  card.group = group;
  setAttribute(node, "data-priority", alert.priority);
  setAttribute(node, "data-acknowledged", !waits);
  setAttribute(node, "data-unseen", Boolean(alert.cleared));
  setText(part(".mark"), alert.cleared ? "MISSED" : `${MARKS[alert.priority]} ${alert.priority.toUpperCase()}`);
  setText(part("time"), `${duration((feed.now - Date.parse(alert.began)) / 1000)}${alert.cleared ? " ago" : ""}`);
  setText(part(".patient"), alert.patient_in_doubt ? "" : patientName(feed.patients[alert.stay ?? (isOfTheSensor ? bed?.stay : null)]));
  setText(part("strong"), alertName(alert, bed));
  setText(part(".now"), alert.cleared || !bed ? "" : presentValue(alert, bed, feed.stale(bed)));
  setText(part(".text"), `${clockTime(alert.began)} · ${alert.text}`);
  setText(part(".remark"), remarks(group, feed).join(" "));
  const seen = alert.last_acknowledged && `✓ Acknowledged by ${alert.last_acknowledged_by} at ${clockTime(alert.last_acknowledged)}`;
  setText(part(".seen"), card.problem || seen || "");
  if (!waits && document.activeElement === acknowledge) part(".name").focus();
  acknowledge.hidden = !waits || !feed.may("acknowledge");
  setText(acknowledge, alert.cleared ? "Seen" : "Acknowledge");
  setAttribute(acknowledge, "aria-label", `${alert.cleared ? "Seen:" : "Acknowledge"} ${alertName(alert)} of ${alert.bed}`);
  other.hidden = Boolean(alert.cleared) || !feed.may("manage");
  return node;
}

function presentValue(alert, bed, stale) {
  const [heart, breath] = stale ? [] : rates(bed, stale);
  const now = (value) => `now ${value == null ? "--" : Math.round(value)}`;
  if (alertName(alert, bed) === "No breathing" && !stale && bed.no_breath_s >= bed.limits.apnoea_s) return `for ${duration(bed.no_breath_s)}`;
  if (alert.kind.startsWith("respiration_")) return now(breath);
  return alert.kind.startsWith("heart_rate_") || ["vitals_lost", "irregular_rhythm"].includes(alert.kind) ? now(heart) : "";
}

function remarks(group, feed) {
  const [alert] = group;
  const undelivered = feed.status?.undelivered_latest.some((it) => it.alert_id === alert.alert_id && it.state === "raised");
  const lastedS = (Date.parse(alert.cleared) - Date.parse(alert.raised)) / 1000;
  const how = alert.reason && alert.reason !== "resolved" ? ` (${ending(alert)})` : "";
  return [
    REMINDERS[alert.reminder],
    alert.late_s && `Late: it arrived ${duration(alert.late_s)} after it happened.`,
    undelivered && "A pager or the record system did not get it.",
    alert.patient_in_doubt && "It may not be this bed's patient's.",
    alert.cleared && `Ended${lastedS >= 0 ? ` after ${duration(lastedS)}` : ""}${how}, and nobody had acknowledged ${alert.reminder ? "that" : "it"}.`,
    group.length > 1 && `${group.length} times since ${clockTime(group.at(-1).began)}.`,
    alert.patient_bed !== alert.bed && (alert.patient_bed ? `The patient is now in ${alert.patient_bed}.` : "It was an earlier patient's."),
  ].filter(Boolean);
}

function makeCard(alert, feed) {
  const node = fromTemplate("alert");
  const [name, acknowledge, other] = [".name", ".acknowledge", ".other"].map((selector) => node.querySelector(selector));
  const card = { node, acknowledge, other, problem: "" };
  name.textContent = node.dataset.bed = alert.bed;
  name.href = bedLink(alert.bed);
  for (const changing of node.querySelectorAll("time, .now")) changing.setAttribute("aria-live", "off");
  acknowledge.onclick = async (event) => {
    if (event.detail > 1) return; // the second click of a double one may land on the alert that has moved up
    card.problem = "Sending…";
    try {
      for (const { alert_id } of [...card.group].reverse()) await call("acknowledgements", { method: "POST", body: { alert_id } });
      card.problem = "";
    } catch (error) {
      card.problem = `Not acknowledged: ${error.message}.`;
    }
  };
  const isDoubt = SENSOR_DOUBTS.includes(alert.kind);
  other.textContent = isDoubt ? "Confirm…" : "Close…";
  other.onclick = () => (isDoubt ? askToConfirmSensor(feed, feed.beds.get(alert.bed)) : askToClose(feed, alert));
  return card;
}
