def test_a_weight_of_zero_is_refused():
    with pytest.raises(ValueError, match=r"mass\[2\] is 0"):
        st.minimize(np.sum, np.eye(3, 1), gradient=np.ones_like, mass=[1, 1, 0])
