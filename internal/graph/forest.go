package graph

// A Forest gives each block one parent, and finds ancestors in a number of steps
// that is logarithmic in how far up they are. Each block has one extra pointer,
// whose reach follows the skew-binary numbers and so depends on height alone.
type Forest struct {
	nodes Paged[treeNode]
}

type treeNode struct {
	parent, jump ID // a root has no parent, and jumps to itself
	height       int32
	reach        int32 // height minus that of jump
}

// Add gives the next ID the given parent, or makes it a root if that is None.
func (f *Forest) Add(parent ID) {
	n := treeNode{parent: parent, jump: f.nodes.n}
	if parent != None {
		p := f.nodes.At(parent)
		n.height, n.jump, n.reach = p.height+1, parent, 1
		if j := f.nodes.At(p.jump); j.reach == p.reach {
			n.jump, n.reach = j.jump, 2*p.reach+1
		}
	}
	*f.nodes.Grow() = n
}

// Parent returns a block's parent, or None for a root.
func (f *Forest) Parent(id ID) ID { return f.nodes.At(id).parent }

// Height returns the number of a block's ancestors.
func (f *Forest) Height(id ID) int32 { return f.nodes.At(id).height }

// AtHeight returns the block's ancestor, or itself, at the given height or less.
func (f *Forest) AtHeight(id ID, height int32) ID {
	for n := f.nodes.At(id); n.height > height; n = f.nodes.At(id) {
		id = n.parent
		if n.height-n.reach >= height {
			id = n.jump
		}
	}
	return id
}

// UpTo returns the first block, from id up, whose ID is at most limit, or None.
func (f *Forest) UpTo(id, limit ID) ID {
	for id > limit {
		n := f.nodes.At(id)
		if id = n.parent; id != None && n.jump >= limit {
			id = n.jump
		}
	}
	return id
}

// Oldest returns the last block, from id up, for which holds is true. It must be
// true of id, and false of all the ancestors of a block that it is false of.
func (f *Forest) Oldest(id ID, holds func(ID) bool) ID {
	for {
		switch n := f.nodes.At(id); {
		case n.parent == None || !holds(n.parent):
			return id
		case holds(n.jump):
			id = n.jump
		default:
			id = n.parent
		}
	}
}

// Meet returns the nearest common ancestor of a and b, which may be one of them,
// or None if they are in different trees.
func (f *Forest) Meet(a, b ID) ID {
	if ha, hb := f.Height(a), f.Height(b); ha > hb {
		a = f.AtHeight(a, hb)
	} else {
		b = f.AtHeight(b, ha)
	}
	for a != b {
		na, nb := f.nodes.At(a), f.nodes.At(b)
		if na.jump == nb.jump || na.height == 0 {
			a, b = na.parent, nb.parent
		} else {
			a, b = na.jump, nb.jump
		}
	}
	return a
}
