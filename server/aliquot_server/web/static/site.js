// Conveniences only: every page works without them.
"use strict";

const REFRESH_MILLISECONDS = 3000;

for (const button of document.querySelectorAll("button[data-copies]")) {
  button.hidden = !navigator.clipboard;
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(document.getElementById(button.dataset.copies).textContent);
    button.textContent = "Copied";
    setTimeout(() => (button.textContent = "Copy"), 1500);
  });
}

// Only parts that have changed are replaced, and the focus is put back where it was.
async function refresh() {
  const response = await fetch(location.href, { headers: { Accept: "text/html" } });
  if (response.status === 401) return location.reload();
  if (!response.ok) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    if (!fresh || fresh.innerHTML === part.innerHTML) continue;
    const focusable = (within) => [...within.querySelectorAll("a, [tabindex]")];
    const place = focusable(part).indexOf(document.activeElement);
    part.replaceWith(fresh);
    // What a form said would happen next is now out of date.
    if (part.id === "state") document.getElementById("done")?.remove();
    focusable(fresh)[place]?.focus({ preventScroll: true });
  }
}

const live = document.getElementById("live");
if (live) {
  live.closest("[hidden]").hidden = false;
  (async function poll() {
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MILLISECONDS));
    if (live.checked && !document.hidden) {
      document.getElementById("stale").hidden = await refresh().then(() => true, () => false);
    }
    poll();
  })();
}
