"""Find topics among sentences, without saying how many there are.

    pip install sentence-transformers scikit-learn
    python examples/topics.py [FILE]

FILE holds one sentence a line. Without it, the sentences are docstrings from Python's standard
library. MiniLM (90 MB) is downloaded on first use. ``--encoder tfidf`` needs neither it nor
sentence-transformers, but knows only shared words, not meaning; the tests run that one.
"""

import argparse
import ast
import importlib.util
from pathlib import Path

import numpy as np
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer

import torchdp

MODULES = "calendar ftplib imaplib ipaddress logging mailbox pdb statistics tarfile threading"


def docstrings():
    """Return the first paragraph of each docstring in a few unrelated modules."""
    found = []
    for module in MODULES.split():
        source = Path(importlib.util.find_spec(module).origin).read_bytes()
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
                words = (ast.get_docstring(node) or "").split("\n\n")[0].split()
                if len(words) >= 5:
                    found.append(" ".join(words))
    return list(dict.fromkeys(found))


def embed(sentences, word_weights, encoder):
    if encoder == "tfidf":
        width = min(64, *word_weights.shape)
        return TruncatedSVD(width, random_state=0).fit_transform(word_weights)
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
    return model.encode(sentences, convert_to_tensor=True)  # stays on the model's device


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--encoder", choices=["minilm", "tfidf"], default="minilm")
    args = parser.parse_args()
    lines = args.file.read_text(encoding="utf-8-sig").splitlines() if args.file else docstrings()
    sentences = [line.strip() for line in lines if line.strip()]
    vectorizer = TfidfVectorizer(stop_words="english")
    word_weights = vectorizer.fit_transform(sentences)

    embeddings = embed(sentences, word_weights, args.encoder)
    # The clearest split of a text is often into two or three, which is too coarse for topics.
    result = torchdp.stclu(embeddings, metric="cosine", min_clusters=5)

    print(f"{result.n_clusters} topics in {len(sentences)} sentences")
    labels, words = np.array(result.labels.tolist()), vectorizer.get_feature_names_out()
    for topic, typical in enumerate(result.exemplars(2).tolist()):
        weights = np.asarray(word_weights[labels == topic].sum(0)).ravel()
        keywords = ", ".join(words[np.argsort(-weights)[:4]])
        print(f"\n{topic}: {keywords} ({int(result.sizes[topic])} sentences)")
        for row in typical:
            if row >= 0:
                print(f"    {sentences[row][:90]}")


if __name__ == "__main__":
    main()
