// Conveniences only: every page works without them.
"use strict";

const POLL_MILLISECONDS = 700;

// A notification's link lacks the secret path. Unlike a cookie, what is stored here is for this port alone.
const root = document.body.dataset.root;
if (root) {
  localStorage.setItem("root", root);
} else if (localStorage.getItem("root") && location.pathname.startsWith(localStorage.getItem("root"))) {
  localStorage.removeItem("root");
} else if (localStorage.getItem("root")) {
  const page = location.pathname.match(/\/(requests|tables)\/[\w~-]+$/)?.[0] ?? "/";
  location.replace(localStorage.getItem("root") + page);
}

for (const button of document.querySelectorAll("[data-prints]")) {
  button.hidden = false;
  button.addEventListener("click", () => print());
}

// Only the reading's part of the page is replaced, so that what was typed elsewhere stays.
async function awaitReading(part) {
  try {
    while ((await fetch(part.dataset.awaits)).status === 202) {
      await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
    }
    const response = await fetch(part.dataset.page);
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    part.replaceChildren(...page.getElementById(part.id).childNodes);
  } catch {
    part.textContent = "The result could not be fetched. Reload the page.";
  }
}
document.querySelectorAll("[data-awaits]").forEach(awaitReading);
