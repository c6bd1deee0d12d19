"""Find topics among sentences, without saying how many there are.

    pip install sentence-transformers scikit-learn matplotlib plotly
    python examples/topics.py [FILE] [--page topics.html]

FILE holds one sentence a line. Without it, the sentences are docstrings from Python's standard
library. MiniLM (90 MB) is downloaded on first use. ``--encoder tfidf`` needs neither it nor
sentence-transformers, but knows only shared words, not meaning; the tests run that one.
"""

import argparse
import ast
import importlib.util
from pathlib import Path

from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer

import torchdp

MODULES = """argparse bdb calendar cmd configparser difflib doctest ftplib imaplib
    inspect ipaddress logging mailbox pdb smtplib statistics tarfile threading zipfile"""


def docstrings():
    """Return the first paragraph of each docstring in some unrelated modules, with its module."""
    found = {}
    for module in MODULES.split():
        source = Path(importlib.util.find_spec(module).origin).read_bytes()
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
                words = (ast.get_docstring(node) or "").split("\n\n")[0].split()
                if len(words) >= 5:
                    found[" ".join(words)] = module
    return found


def embed(sentences, encoder):
    if encoder == "tfidf":
        weights = TfidfVectorizer(stop_words="english").fit_transform(sentences)
        return TruncatedSVD(min(64, *weights.shape), random_state=0).fit_transform(weights)
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
    return model.encode(sentences, convert_to_tensor=True)  # stays on the model's device


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--encoder", choices=["minilm", "tfidf"], default="minilm")
    parser.add_argument("--page", type=Path, help="an HTML file to write, to explore the topics")
    args = parser.parse_args()
    if args.file:
        lines = args.file.read_text(encoding="utf-8-sig").splitlines()
        sentences, columns = [line.strip() for line in lines if line.strip()], None
    else:
        modules = docstrings()
        sentences, columns = list(modules), {"module": list(modules.values())}

    # The clearest split of a text is often into two or three, which is too coarse for topics.
    result = torchdp.stclu(embed(sentences, args.encoder), metric="cosine", min_clusters=5)
    print(torchdp.describe(result, sentences))
    if args.page:
        torchdp.plot.explorer(result, args.page, texts=sentences, columns=columns)
        print(f"Open {args.page} in a browser.")


if __name__ == "__main__":
    main()
