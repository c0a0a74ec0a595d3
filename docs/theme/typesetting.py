"""A MkDocs hook that turns LaTeX into MathML, which browsers typeset with no script and no network."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, **_):
    def typeset(formula: re.Match) -> str:
        tag, latex = formula.groups()
        mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        # As in TeX, only \left and \right make a bracket grow.
        mathml = re.sub(r"<mo>(&#x000(?:28|29|5B|5D|7C);)", r'<mo stretchy="false">\1', mathml)
        # Browsers leave no room around the name of a function.
        mathml = re.sub(r"<mi>(log|exp|tanh)</mi>", r'<mo lspace="0.15em" rspace="0.15em">\1</mo>', mathml)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)
