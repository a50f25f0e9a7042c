"""Checks of a page in a real browser: axe's rules, and that nothing is wider than the window."""


def accessibility_faults(page):
    """One line for each element that breaks one of axe's rules."""
    from axe_playwright_python.sync_playwright import Axe

    return [
        f"{violation['id']}: {node['html'][:200]}"
        for violation in Axe().run(page).response["violations"]
        for node in violation["nodes"]
    ]


def scrolls_sideways(page):
    return page.evaluate("document.documentElement.scrollWidth > document.documentElement.clientWidth")
