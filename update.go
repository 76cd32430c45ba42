package mazzaroth

// An Update tells what one call to [Engine.Submit] or [Engine.Import] changed.
// It belongs to the caller. To mirror the order elsewhere, take the updates in
// order of Sequence, and for each take back Undone and then add Applied.
type Update struct {
	// Sequence counts the updates that added blocks, from 1 each time the engine
	// is opened, so that those of concurrent calls can be put in order. It is 0 if
	// nothing was added.
	Sequence uint64
	// Best is the best block afterwards.
	Best Hash

	// Added lists the blocks that joined the DAG, parents first. It includes
	// orphans that were waiting for them.
	Added []Hash
	// Refused lists the blocks that did not, and why. It includes orphans from
	// earlier calls that turned out to be invalid.
	Refused []Refusal

	// Undone lists the blocks that left the order, last first. Most come back in
	// Applied, at another position and maybe with another outcome.
	Undone []Executed
	// Applied lists the blocks that joined the order, first first.
	Applied []Executed
	// Confirmed and Final list the blocks that became so, in order. A confirmed block
	// can still turn up in Undone, rarely, and then be listed here again. A final one cannot.
	Confirmed, Final []Hash

	// WrongRoot lists blocks that were found to state a wrong state root. Later
	// blocks may still merge them, but no block with one in its link can be best.
	WrongRoot []Hash
	// Conflicts lists blocks that outrank the best block but fork below the final
	// one. The engine does not follow them: the network has split, and a person
	// should look. For one that is also in Refused, the weight is only its own claim.
	Conflicts []Hash
}

// A Refusal says why a block was not added. Err matches [ErrDuplicate],
// [ErrOrphan], [ErrInvalid], or [ErrPruned] for a block so far below the final one
// that it can never be merged; if that one claims to outweigh the best block, Err
// matches [ErrFinality] too.
type Refusal struct {
	Block Hash
	Err   error
}

// Executed is a block at a position of the order.
type Executed struct {
	Block    Hash
	Position uint64
	// TxIDs are the IDs of the block's transactions. Receipt.Accepted tells
	// which were accepted and which ignored.
	TxIDs   []Hash
	Receipt Receipt
}

func (x *execution) report() Executed {
	return Executed{Block: x.block, Position: x.position, TxIDs: append([]Hash(nil), x.ids...), Receipt: x.receipt.clone()}
}
