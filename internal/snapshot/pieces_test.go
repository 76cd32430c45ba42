package snapshot

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
)

func sampleList(t testing.TB) *List {
	data := bytes.Repeat([]byte("abc"), PieceBytes/2)
	list, err := ListOf(bytes.NewReader(data), int64(len(data)))
	require.NoError(t, err)
	return list
}

// The vector is the list of the text "abc", 524,288 times over.
func TestListVectors(t *testing.T) {
	testenv.Golden(t, "snapshot_list.txt", fmt.Appendf(nil, "%x\n", sampleList(t).Encode()))
}

func TestTheLongestListIsNoLongerThanAPiece(t *testing.T) {
	longest := &List{Size: MaxBytes, Hashes: make([][32]byte, piecesIn(MaxBytes))}
	require.LessOrEqual(t, len(longest.Encode()), PieceBytes)
	_, err := DecodeList(longest.Encode())
	require.NoError(t, err)
	_, err = ListOf(nil, MaxBytes+1)
	require.ErrorIs(t, err, errs.TooLarge)
}

func FuzzList(f *testing.F) {
	good := sampleList(f).Encode()
	for _, data := range [][]byte{good, good[:len(good)-1], good[:7], []byte(listMagic + "\x02"), nil} {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if list, err := DecodeList(data); err == nil {
			require.Equal(t, data, list.Encode())
			require.Positive(t, list.lengthOf(len(list.Hashes)-1))
		} else {
			require.True(t, errors.Is(err, errs.Encoding) || errors.Is(err, errs.Version), err)
		}
	})
}
