package trie

import (
	"crypto/sha256"
	"slices"
)

// A Proof is a key's path through a tree.
type Proof struct {
	// Siblings are the hashes beside the path, from the root down: at most MaxDepth.
	Siblings [][32]byte
	// End is the entry at which the path ends: the key's own, or another that
	// leaves no room for it. It has the zero Value if the path ends at nothing.
	End Entry
}

// Prove returns the proof of a key's value under the present root.
func (t *Tree) Prove(key *[32]byte) Proof {
	t.Root()
	path := pathOf(key)
	at, depth, end := t.descend(&path)
	proof := Proof{End: t.leaves.at(end.number()).Entry}
	proof.Siblings = slices.Grow(proof.Siblings, depth)
	for at != rootSlot {
		n := t.nodes.at(at.node())
		proof.Siblings = append(proof.Siblings, n.hashes[at.side()^1])
		at = n.parent
	}
	slices.Reverse(proof.Siblings)
	return proof
}

// Fold returns what the proof claims: that under this root the key has this value.
func (p *Proof) Fold(key *[32]byte) (root [32]byte, value Value) {
	var message [64]byte
	if p.End.Value != (Value{}) {
		p.End.leafHead(&message)
		head := sha256.Sum256(message[:leafHeadBytes])
		p.End.leafTail(&message, &head)
		root = sha256.Sum256(message[:leafTailBytes])
	}
	path := pathOf(key)
	for depth, sibling := range slices.Backward(p.Siblings) {
		side := sideAt(&path, depth)
		copy(message[32*side:], root[:])
		copy(message[32*(side^1):], sibling[:])
		root = sha256.Sum256(message[:])
	}
	if p.End.Key == *key {
		value = p.End.Value
	}
	return root, value
}
