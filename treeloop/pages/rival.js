// The dashboard's card of the rival: another code, on the same noise, losses and pushes.
"use strict";

const RIVAL_TERM = {
  Rival: "Another code with the same n, simulated on the same noise, losses and changes. After a fall it starts again at the set point.",
};

function buildRival() {
  const codes = Object.entries(setup.rivals);
  if (!codes.length) return;
  byId("rival-code").append(...codes.map(([code, label]) => new Option(label, code)), new Option("none", ""));
  // It costs the host some work, so it runs unasked only where there is a stick to watch.
  if (!setup.stickAngle) byId("rival-code").value = "";
  byId("rival-card").hidden = byId("plant-standing").hidden = false;
  byId("plant-title").textContent = "Tree code";
  byId("now").classList.add("full");
}

const rivalQuery = () => (byId("rival-code").value ? `?rival=${byId("rival-code").value}` : "");

function drawRival(rival) {
  byId("rival-scheme").textContent = rival?.scheme ?? "";
  const runs = Boolean(rival?.steps?.step.length);
  if (!runs) surface(byId("rival"), PLANT_HEIGHT);
  else if (!setup.stickAngle) drawStates(byId("rival"), rival.steps, setup.labels);
  byId("rival-standing").textContent = runs ? rivalStanding(rival) : (rival?.note ?? "Choose a code to run on the same noise and losses.");
  byId("rival-standing").classList.toggle("bad", runs && rival.falls > 0);
}

// A lost plant costs infinity. The penalty since then would make the loser look the cheaper.
function rivalStanding({ lost, penalty, falls, started }) {
  const since = ` since step ${started.toLocaleString("en")}`;
  if (!falls) return `Penalty ${short(penalty)}${started ? since : ""}`;
  return `Lost ${falls > 1 ? `${falls} times` : "once"}. ${lost ? "It starts again" : `Up again${since}`}`;
}
