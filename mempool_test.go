package mazzaroth

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestMempoolFeedsTemplates(t *testing.T) {
	e := mustNew(t, NewKit(Config{Params: fundedParams()}).Config())
	tx := mustPay(t, e.Network(), cast[0], Payment{To: Address{1}, Amount: 1, Fee: 1})
	require.NoError(t, e.SubmitTx(tx))
	require.ErrorIs(t, e.SubmitTx(tx), ErrDuplicate)
	block := mineTemplate(t, e, Address{})
	require.Equal(t, [][]byte{tx}, block.Transactions)
	mustImport(t, e, block)
	txs, _ := e.MempoolSize()
	require.Zero(t, txs)
}
