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
	siblings, end := t.walk(pathOf(key))
	return Proof{siblings, t.leaves.at(end).entry}
}

// Fold returns what the proof claims: that under this root the key has this value.
func (p *Proof) Fold(key *[32]byte) (root [32]byte, value Value) {
	var end [32]byte
	if p.End.Value != (Value{}) {
		var message [64]byte
		p.End.leafHead(&message)
		head := sha256.Sum256(message[:leafHeadBytes])
		p.End.leafTail(&message, &head)
		end = sha256.Sum256(message[:leafTailBytes])
	}
	if p.End.Key == *key {
		value = p.End.Value
	}
	return fold(pathOf(key), p.Siblings, end), value
}

// walk returns the hashes beside a path, from the root down, and the leaf at which it ends, or 0.
func (t *shape[E]) walk(path [32]byte) (siblings [][32]byte, leaf uint32) {
	at, depth, end := t.descend(&path)
	siblings = slices.Grow(siblings, depth)
	for at != rootSlot {
		n := t.nodes.at(at.node())
		siblings = append(siblings, n.hashes[at.side()^1])
		at = n.parent
	}
	slices.Reverse(siblings)
	return siblings, end.number()
}

// fold returns the root of a tree in which a path has these siblings and ends at this hash.
func fold(path [32]byte, siblings [][32]byte, hash [32]byte) [32]byte {
	var message [64]byte
	for depth, sibling := range slices.Backward(siblings) {
		side := sideAt(&path, depth)
		copy(message[32*side:], hash[:])
		copy(message[32*(side^1):], sibling[:])
		hash = sha256.Sum256(message[:])
	}
	return hash
}
