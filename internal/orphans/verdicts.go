package orphans

// MaxVerdicts is how many refusals are remembered.
const MaxVerdicts = 4096

// Verdicts remembers why the latest blocks were refused for good, so that they are
// not checked again and their descendants do not wait for them. The zero value is empty.
type Verdicts[H comparable] struct {
	reasons map[H]error
	ring    []H
	next    int
}

// Len returns how many refusals are remembered.
func (v *Verdicts[H]) Len() int { return len(v.reasons) }

// Reason returns why a block was refused, or nil.
func (v *Verdicts[H]) Reason(block H) error { return v.reasons[block] }

// Add remembers a refusal, unless the block has one, in place of the oldest.
func (v *Verdicts[H]) Add(block H, reason error) {
	if v.reasons[block] != nil {
		return
	}
	if v.reasons == nil {
		v.reasons = make(map[H]error)
	}
	if len(v.ring) < MaxVerdicts {
		v.ring = append(v.ring, block)
	} else {
		delete(v.reasons, v.ring[v.next])
		v.ring[v.next], v.next = block, (v.next+1)%MaxVerdicts
	}
	v.reasons[block] = reason
}

// Clear forgets all.
func (v *Verdicts[H]) Clear() { *v = Verdicts[H]{} }
