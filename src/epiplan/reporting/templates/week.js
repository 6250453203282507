// This switches the week and the region. The address holds the region, so it lasts across weeks.
const weekChoice = document.getElementById("week"), regionChoice = document.getElementById("region");
weekChoice.addEventListener("change", () => location.assign(weekChoice.value + location.hash));
function showRegion() {
  const asked = new URLSearchParams(location.hash.slice(1)).get("region");
  regionChoice.value = [...regionChoice.options].some((x) => x.value === asked) ? asked : "";
  for (const part of document.querySelectorAll("[data-region]")) part.hidden = part.dataset.region !== regionChoice.value;
}
if (regionChoice) {
  regionChoice.addEventListener("change", () => { location.hash = new URLSearchParams({ region: regionChoice.value }); });
  addEventListener("hashchange", showRegion);
  showRegion();
}
// Going back restores a page as it was left, with the other week chosen.
addEventListener("pageshow", () => { for (const x of weekChoice.options) x.selected = x.defaultSelected; });
